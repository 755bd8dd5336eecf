// Package content makes up what the example pages show, so that they need nothing from the internet.
package content

import (
	"bytes"
	"encoding/json"
	"image"
	"image/color"
	"image/png"
	"math"
	"math/rand/v2"
	"strconv"
)

const tileSize = 256

// A Tile is a square of the map, as web maps number them.
type Tile struct{ Zoom, X, Y int }

// Land returns the tile's land and sea, as a PNG.
func (t Tile) Land() []byte { return encode(t.paint(land)) }

// Rain returns the tile's clouds, as a PNG.
func (t Tile) Rain() []byte { return encode(t.paint(rain)) }

// A painter gives the colour of a place. The world is 1 wide and 1 high. The grain is a little noise,
// with which a picture is as large as a photograph.
type painter func(x, y float64, grain uint8) color.NRGBA

func land(x, y float64, grain uint8) color.NRGBA {
	height := waves(x, y)
	if height < 0.1 {
		return color.NRGBA{R: 150, G: 190 + grain, B: 225, A: 255}
	}
	return color.NRGBA{R: 140 + uint8(50*height), G: 185 + grain, B: 120, A: 255}
}

func rain(x, y float64, grain uint8) color.NRGBA {
	density := min(max(waves(y+0.3, x), 0), 1)
	return color.NRGBA{R: 70 + grain, G: 70, B: 130, A: uint8(255 * density)}
}

// waves returns a height between -2 and 2.
func waves(x, y float64) (height float64) {
	for octave := 1.0; octave <= 16; octave *= 2 {
		turns := 4 * math.Pi * octave
		height += math.Sin(turns*x+octave+2*math.Sin(turns*y/2)) * math.Cos(turns*y+2*octave) / octave
	}
	return height
}

func (t Tile) paint(paint painter) *image.NRGBA {
	picture := image.NewNRGBA(image.Rect(0, 0, tileSize, tileSize))
	noise := rand.New(rand.NewPCG(uint64(t.X), uint64(t.Y)))
	width := math.Ldexp(tileSize, t.Zoom)
	for row := range tileSize {
		for column := range tileSize {
			x, y := float64(t.X*tileSize+column)/width, float64(t.Y*tileSize+row)/width
			picture.SetNRGBA(column, row, paint(x, y, uint8(noise.IntN(12))))
		}
	}
	return picture
}

func encode(picture image.Image) []byte {
	var out bytes.Buffer
	_ = (&png.Encoder{CompressionLevel: png.BestSpeed}).Encode(&out, picture) // A buffer takes all.
	return out.Bytes()
}

// Stations returns some rain gauges' readings, as JSON.
func Stations() []byte {
	random := rand.New(rand.NewPCG(1, 2))
	var stations []map[string]any
	for i := range 40 {
		stations = append(stations, map[string]any{
			"name":        "Station " + strconv.Itoa(i+1),
			"at":          []int{random.IntN(90) - 30, random.IntN(200) - 100},
			"millimetres": random.IntN(50),
		})
	}
	text, _ := json.Marshal(stations) // These are strings and numbers.
	return text
}

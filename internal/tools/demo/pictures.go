package demo

import (
	"image"
	"image/color"
	"math"
)

type rgb [3]float64

func (c rgb) mix(other rgb, share float64) rgb {
	share = min(max(share, 0), 1)
	for i := range c {
		c[i] += (other[i] - c[i]) * share
	}
	return c
}

func paint(width, height int, at func(x, y float64) rgb) image.Image {
	img := image.NewRGBA(image.Rect(0, 0, width, height))
	for y := range height {
		for x := range width {
			c := at(float64(x), float64(y))
			channel := func(i int) uint8 { return uint8(min(max(c[i], 0), 255)) }
			img.SetRGBA(x, y, color.RGBA{R: channel(0), G: channel(1), B: channel(2), A: 255})
		}
	}
	return img
}

// whiteNoise is a repeatable random number in [0, 1) for each point of a grid.
func whiteNoise(x, y float64) float64 {
	h := uint64(int64(x))*0x9e3779b97f4a7c15 + uint64(int64(y))*0xc2b2ae3d27d4eb4f
	h = (h ^ h>>31) * 0xbf58476d1ce4e5b9
	return float64((h^h>>29)>>11) / (1 << 53)
}

// fractalNoise is smooth noise in [0, 1), with detail at several scales.
func fractalNoise(x, y float64) (sum float64) {
	ease := func(a, b, t float64) float64 { return a + (b-a)*t*t*(3-2*t) }
	for weight := 0.5; weight > 0.02; weight /= 2 {
		left, top := math.Floor(x), math.Floor(y)
		above := ease(whiteNoise(left, top), whiteNoise(left+1, top), x-left)
		below := ease(whiteNoise(left, top+1), whiteNoise(left+1, top+1), x-left)
		sum += weight * ease(above, below, y-top)
		x, y = 2*x, 2*y
	}
	return sum
}

// nightSky paints the i-th photo of a comet over hills.
func nightSky(i int) image.Image {
	const width, height = 720, 480
	seed := float64(100 * (i + 1))
	dusk := []rgb{{236, 132, 92}, {70, 170, 170}, {170, 100, 190}, {90, 130, 220}}[i%4]
	headX, headY := 200+340*whiteNoise(seed, 1), 210+60*whiteNoise(seed, 2)
	sin, cos := math.Sincos(-0.6 - 0.6*float64(i))
	return paint(width, height, func(x, y float64) rgb {
		c := rgb{8, 12, 38}.mix(dusk, math.Pow(y/height, 2.6)*1.25)
		haze := fractalNoise(x/170+seed, y/110)
		c = c.mix(rgb{120, 120, 190}, 0.5*haze*haze*haze)
		if star := whiteNoise(math.Floor(x/2)+seed*9, math.Floor(y/2)); star > 0.994 {
			c = c.mix(rgb{255, 255, 255}, (star-0.994)/0.006*(1-y/height))
		}
		along, across := (x-headX)*cos+(y-headY)*sin, (y-headY)*cos-(x-headX)*sin
		if along > 0 {
			offAxis := (across - along*along/2200) / (4 + along/8)
			c = c.mix(rgb{205, 232, 255}, 0.85*math.Exp(-along/150-offAxis*offAxis))
		}
		c = c.mix(rgb{255, 255, 250}, 1.4*math.Exp(-math.Hypot(along, across)/6))
		for ridge, shade := range []float64{0.55, 0.95} {
			skyline := 330 + 50*float64(ridge) + 110*fractalNoise(x/190+seed, seed+float64(9*ridge))
			c = c.mix(rgb{6, 8, 20}, shade*min(y-skyline, 1))
		}
		return c.mix(rgb{128, 128, 128}, 0.07*whiteNoise(x, y+seed)) // film grain
	})
}

// tile paints one square of a map of islands.
func tile(column, row int) image.Image {
	const size = 256
	return paint(size, size, func(x, y float64) rgb {
		x, y = (x+float64(column*size))/190+3, (y+float64(row*size))/190+7
		const coast = 0.47
		h := fractalNoise(x, y)
		if h < coast {
			return rgb{16, 34, 72}.mix(rgb{44, 104, 146}, math.Pow(h/coast, 5))
		}
		land := rgb{74, 122, 104}.mix(rgb{216, 206, 164}, (h-coast)/0.3)
		return land.mix(rgb{14, 26, 40}, 0.25+22*(fractalNoise(x-0.01, y-0.01)-h))
	})
}

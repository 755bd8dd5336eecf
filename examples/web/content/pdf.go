package content

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// Atlas returns a PDF with a captioned map of 200 KB on each page.
func Atlas(pages int) []byte {
	// The catalogue, the list of pages and the font come first, then the pages, and then two objects for each.
	const firstPage = 4
	var kids, pageObjects, contents []string
	for i := range pages {
		number := firstPage + pages + len(contents)
		resources := fmt.Sprintf("<</Font<</F 3 0 R>>/XObject<</I %d 0 R>>>>", number+1)
		drawing := fmt.Sprintf("q 512 0 0 512 0 0 cm /I Do Q BT /F 28 Tf 24 24 Td (Plate %d of %d) Tj ET", i+1, pages)
		kids = append(kids, fmt.Sprintf("%d 0 R", firstPage+i))
		pageObjects = append(pageObjects,
			fmt.Sprintf("<</Type/Page/Parent 2 0 R/MediaBox[0 0 512 512]/Contents %d 0 R/Resources%s>>", number, resources))
		contents = append(contents,
			stream("", []byte(drawing)),
			stream("/Subtype/Image/Width 256/Height 256/ColorSpace/DeviceRGB/BitsPerComponent 8", pixels(Tile{Zoom: 1, X: i})),
		)
	}
	first := []string{
		"<</Type/Catalog/Pages 2 0 R>>",
		fmt.Sprintf("<</Type/Pages/Count %d/Kids[%s]>>", pages, strings.Join(kids, " ")),
		"<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>",
	}
	return assemble(slices.Concat(first, pageObjects, contents))
}

func pixels(t Tile) (rgb []byte) {
	rgba := t.paint(land).Pix
	for i := 0; i < len(rgba); i += 4 {
		rgb = append(rgb, rgba[i:i+3]...)
	}
	return rgb
}

func stream(entries string, data []byte) string {
	return fmt.Sprintf("<<%s/Length %d>>\nstream\n%s\nendstream", entries, len(data), data)
}

// assemble numbers objects from 1, and adds the table of their offsets.
func assemble(objects []string) []byte {
	file := bytes.NewBufferString("%PDF-1.4\n")
	table := bytes.NewBufferString("0000000000 65535 f \n")
	for i, object := range objects {
		fmt.Fprintf(table, "%010d 00000 n \n", file.Len())
		fmt.Fprintf(file, "%d 0 obj\n%s\nendobj\n", i+1, object)
	}
	size := len(objects) + 1
	fmt.Fprintf(file, "xref\n0 %d\n%strailer\n<</Size %d/Root 1 0 R>>\nstartxref\n%d\n%%%%EOF\n", size, table, size, file.Len())
	return file.Bytes()
}

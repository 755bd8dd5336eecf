package plan

import (
	"bytes"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/crowdcache/crowdcache/internal/admin/demandcsv"
	"github.com/crowdcache/crowdcache/internal/testutil/swarmtest"
)

const (
	cleanDemand  = "content,region,share\nnews,Türkiye,0.625\nnews,NA,0.375\nshop,NA,0.25\nshop,Japan,0.75\n"
	cleanServers = "server,region,lat,lon\nist,Türkiye,41.0,28.9\nwdh,NA,-22.5,17.1\ntyo,Japan,35.7,139.7\n"
)

func TestExportsGiveThePlanOfTheCleanFile(t *testing.T) {
	swap := func(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) func(string) string {
		return func(s string) string {
			s, _ = unicode.UTF16(order, bom).NewEncoder().String("売上\r\n" + swap(",", "\t", "\n", "\r\n")(s))
			return s
		}
	}
	want := planOf(t, Options{2, 1, 1}, cleanDemand, cleanServers)
	for name, change := range map[string]func(string) string{
		"BOM":              func(s string) string { return "\ufeff" + s },
		"UTF-16":           utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":         utf16(unicode.BigEndian, unicode.UseBOM),
		"no BOM":           utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"no BOM, BE":       utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"old Mac":          swap("\n", "\r"),
		"semicolons":       func(s string) string { return "sep=;\n" + swap(",", ";", ".", ",")(s) },
		"percent":          swap("0.625", "62.5%", "0.375", "37.5 %", "0.25", "25%", "0.75", "75%"),
		"quoted commas":    swap("0.625", `"62,5%"`, "0.375", `"37,5%"`, "0.25", "25%", "0.75", "75%"),
		"counts":           swap("0.625", `"5,000,000"`, "0.375", `"3,000,000"`, "0.25", `"1,000"`, "0.75", "3000"),
		"German counts":    swap(",", ";", "0.625", "1.250.000", "0.375", "750.000", "0.25", "500", "0.75", "1.500"),
		"three decimals":   swap(",", ";", "0.625", "62,500", "0.375", "37,500", "0.25", "25,000", "0.75", "75,000"),
		"exponents":        swap("0.625", "6.25E-01"),
		"case":             swap("content", "Content", "region", "REGION ", "Türkiye,0", "TÜRKIYE,0", "Japan,3", "japan,3", "shop,Japan", "SHOP,Ｊapan"),
		"decomposed":       swap("ürkiye,0", "u\u0308rkiye,0"),
		"empty rows":       swap("\n", ",,\n\n,,,\n \n"),
		"title":            func(s string) string { return "Demand by \"region\", 12\" screens\n# exported\n\n" + s },
		"spaces":           swap(",", " , "),
		"joined":           swap("shop,NA", "\ufeffcontent,region,share\nshop,NA"),
		"rows that add up": swap("shop,Japan,0.75", "shop,Japan,0.5\nshop,Japan,0.25"),
	} {
		t.Run(name, func(t *testing.T) {
			if got := planOf(t, Options{2, 1, 1}, change(cleanDemand), change(cleanServers)); !same(got, want) || got.Coverage != 0.6875 {
				t.Errorf("got %+v", got)
			}
		})
	}
}

func TestWhatIsAmbiguousGetsItsLineAndCause(t *testing.T) {
	const header, areas = "content,region,share\n", "region,area,population\nNA,north,1\n"
	for want, files := range map[string][]string{
		`demand.csv, line 1: no column is called "content"`:        {"", cleanServers},
		`demand.csv, line 2: no column is called "share"`:          {"title\ncontent,region,views\n", cleanServers},
		`line 1: two columns are called "share"`:                   {"content,region,share,Share\n", cleanServers},
		`line 1: there is no row`:                                  {header, cleanServers},
		`line 1: this is a workbook`:                               {"PK\x03\x04", cleanServers},
		`line 2: the text is neither UTF-8 nor UTF-16`:             {header + "a,T\xfcrkiye,1\n", cleanServers},
		`line 4: it has 4 cells, and the header 3`:                 {"title\n" + header + "\na,b,0,5\n", cleanServers},
		`line 2: a quotation mark`:                                 {header + "\"a,b,1\nc,d,1\n", cleanServers},
		`line 3: the region is empty.* total`:                      {header + "a,b,1\nTotal,,1\n", cleanServers},
		`line 2: the share is "-1"`:                                {header + "a,b,-1\n", cleanServers},
		`line 2: the share is "NaN"`:                               {header + "a,b,NaN\n", cleanServers},
		`line 3: the share "1,234" may be 1234 or 1.234`:           {header + "a,b,987\na,c,\"1,234\"\n", cleanServers},
		`line 2: the share "1.234" may be 1.234 or 1234`:           {"content;region;share\na;b;1.234\na;c;5\n", cleanServers},
		`line 3: the share is "0,5", and on line 2 it is "0.5"`:    {"content;region;share\na;b;0.5\na;c;0,5\n", cleanServers},
		`line 3: this looks like a total`:                          {header + "a,b,1\na,Total,1\n", cleanServers},
		`line 2: the share "1.200" may be`:                         {"content\tregion\tshare\na\tb\t1.200\na\tc\t987\n", cleanServers},
		`line 3: the share is "30", .* "70%" \(demand.csv, line 2`: {header + "a,b,70%\na,c,30\n", cleanServers},
		`servers.csv, line 3: the server "A" is also on line 2`:    {cleanDemand, "server,region\na,x\nA,y\n"},
		`line 2: the lat is "139.7"`:                               {cleanDemand, "server,region,lat,lon\na,x,139.7,35.7\n"},
		`servers.csv, line 3: "NA" is split into areas`:            {cleanDemand, cleanServers, areas},
		`servers.csv, line 2: the areas file has no "south"`:       {cleanDemand, "server,region,area\na,NA,south\n", areas},
		`areas.csv, line 3: the area "North" is also on line 2`:    {cleanDemand, cleanServers, areas + "na,North,2\n"},
	} {
		if _, err := read(files[0], files[1], files[2:]...); err == nil || !regexp.MustCompile(want).MatchString(err.Error()) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAnExportedNameIsNoFormulaAndReadsBack(t *testing.T) {
	for _, name := range []string{`=HYPERLINK("x","y")`, "+1", "-1", "@a", "'=a", "'plain", "a,b"} {
		var file bytes.Buffer
		swarmtest.Must(t, demandcsv.Write(&file, []demandcsv.Count{{Content: name, Region: name, Requests: 3}}))
		in, err := read(file.String(), cleanServers)
		if err != nil || in.demand[name][fold(name)] == nil || regexp.MustCompile(`[\n,]"?[-=+@]`).Match(file.Bytes()) {
			t.Errorf("%s is written as %s, %v", name, &file, err)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(cleanDemand, cleanServers)
	f.Fuzz(func(t *testing.T, demand, servers string) {
		if in, err := read(demand, servers); err == nil {
			if p, _ := in.problem(); p.ceiling(len(p.placeOf)) > int64(p.counted)*whole {
				t.Error("over all of the demand is covered")
			}
		} else if !strings.Contains(err.Error(), ".csv, line ") {
			t.Error(err)
		}
	})
}

package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func TestPlan(t *testing.T) {
	const demand, servers = "../../examples/plan/demand.csv", "../../examples/plan/servers.csv"
	plan := func(args ...string) (out, errs string, code int) {
		var stdout, stderr strings.Builder
		code = run(t.Context(), append([]string{"plan", "--demand", demand, "--servers", servers, "--sets", "2", "--size", "2"}, args...), console{out: &stdout, err: &stderr})
		return stdout.String(), stderr.String(), code
	}

	report := filepath.Join(t.TempDir(), "out.html")
	out, _, _ := plan("--json", "--report", report)
	var got struct {
		Coverage   float64
		Sets       [][]string
		Assignment map[string]int
		Baselines  map[string]float64
	}
	if err := json.Unmarshal([]byte(out), &got); err != nil || got.Coverage != 0.825 || got.Baselines["greedy"] == 0 || got.Baselines["genetic"] == 0 ||
		!reflect.DeepEqual(got.Sets[got.Assignment["https://example.com/ja/*"]], []string{"new-york", "tokyo"}) {
		t.Errorf("got %s, %v", out, err)
	}
	if page, err := os.ReadFile(report); err != nil || !strings.Contains(string(page), "<svg") {
		t.Errorf("the report is %s, %v", page, err)
	}

	filled, _, _ := plan("--site", "../../examples/plan/site.json")
	if again, _, _ := plan("--site", writeFile(t, "site.json", filled)); again != filled || strings.Count(filled, `"nodes"`) != 4 {
		t.Errorf("got %s, and then %s", filled, again)
	}

	for want, args := range map[string][]string{
		"than the 5 servers":       {"--size", "6"},
		"--report would replace":   {"--report", report, "--areas", report},
		"--sets: write":            {"--sets", "0"},
		"--areas: open missing":    {"--areas", "missing"},
		"each take the output":     {"--json", "--site", "site.json"},
		`line 2: the url is "a.b"`: {"--site", "../../examples/plan/site.json", "--servers", writeFile(t, "s.csv", "server,region,url\na,DE,a.b\n")},
	} {
		if out, errs, code := plan(args...); code == 0 || out != "" || !strings.Contains(errs, want) {
			t.Errorf("%v: got %d, %q, %q", args, code, out, errs)
		}
	}
}

package site

import (
	"encoding/json"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
)

type schema struct {
	Properties       map[string]*schema
	Items            *schema
	Required         []string
	Default          any
	Examples, Enum   []any
	Minimum, Maximum *float64
}

// example returns a value with every field, except that the one for target is given.
func (s *schema) example(target *schema, value any) any {
	switch {
	case s == target:
		return value
	case s.Default != nil:
		return s.Default
	case s.Examples != nil:
		return s.Examples[0]
	case s.Items != nil:
		return []any{s.Items.example(target, value)}
	}
	object := map[string]any{}
	for name, field := range s.Properties {
		object[name] = field.example(target, value)
	}
	return object
}

func TestTheSchemaAgreesWithTheParser(t *testing.T) {
	var root schema
	if data, err := os.ReadFile("../../../docs/site.schema.json"); err != nil || json.Unmarshal(data, &root) != nil {
		t.Fatal("the schema does not read:", err)
	}
	root.Properties["routes"].Items.Properties["upper"].Default = maxCount // which leaves "lower" its whole range
	expect := func(s *schema, value any, complaint string) {
		file, _ := json.Marshal(root.example(s, value))
		if _, err := Parse("f", file, nil); (err == nil) != (complaint == "") || err != nil && !strings.HasSuffix(err.Error(), complaint) && complaint != "any" {
			t.Errorf("with %v: got %v, want %q", value, err, complaint)
		}
	}
	var check func(*schema)
	check = func(s *schema) {
		for _, value := range s.Enum {
			expect(s, value, "")
		}
		if s.Minimum != nil {
			expect(s, *s.Minimum, "")
			expect(s, *s.Maximum, "")
			expect(s, *s.Minimum-1, "any")
			expect(s, *s.Maximum+1, "any")
		}
		if s.Items != nil && s.Items.Properties != nil {
			check(s.Items)
		}
		for name, field := range s.Properties {
			check(field)
			object := s.example(nil, nil).(map[string]any)
			delete(object, name)
			expect(s, object, map[bool]string{true: "any"}[slices.Contains(s.Required, name)])
			object[name], object["zzzzzzzzzz"] = field.example(nil, nil), 1
			expect(s, object, "use one of: "+strings.Join(slices.Sorted(maps.Keys(s.Properties)), ", "))
		}
	}
	check(&root)
}

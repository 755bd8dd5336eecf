package main

import (
	_ "embed" // for the template
	"strings"
	"text/template"

	"github.com/alecthomas/kong"
)

//go:embed completion.tmpl
var completionTemplates string

type completionCmd struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (c *completionCmd) Run(k *kong.Context, con console) error {
	scripts, err := template.New("").Funcs(template.FuncMap{
		// choices returns the words that a value must be one of, if it is an enum.
		"choices": func(v *kong.Value) string { return strings.ReplaceAll(v.Enum, ",", " ") },
		"isPath":  func(f *kong.Flag) bool { return f.PlaceHolder == "FILE" || f.PlaceHolder == "DIR" },
		// brief returns a help's first sentence, less all that a shell would read as syntax.
		"brief": func(help string) string {
			help, _, _ = strings.Cut(strings.TrimSuffix(help, "."), ". ")
			return strings.NewReplacer("'", "’", ":", ",", "[", "(", "]", ")", `\`, "").Replace(help)
		},
	}).Parse(completionTemplates)
	if err != nil {
		return err
	}
	return scripts.ExecuteTemplate(con.out, c.Shell, k.Model.Children)
}

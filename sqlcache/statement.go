package sqlcache

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// onlyReads reports whether a statement surely writes nothing, unless through a function. It parses
// no SQL, as that has many dialects. A doubt, such as the word "update" in a string, counts as a
// write, which is slower and never wrong.
func onlyReads(query string) bool {
	words := wordsOf(query)
	for _, word := range words {
		switch word {
		case "INSERT", "UPDATE", "DELETE", "MERGE", "INTO":
			return false
		}
	}
	return len(words) > 0 && (words[0] == "SELECT" || words[0] == "WITH" || words[0] == "VALUES") && single(query)
}

func wordsOf(query string) []string {
	return strings.FieldsFunc(strings.ToUpper(skipComments(query)), func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != '_'
	})
}

// check refuses a statement that would seem to work and not do so. Outside a transaction each runs
// on any of the home's connections. Inside, a commit must not get past the edges.
func check(query string, inTransaction bool) error {
	words := wordsOf(query)
	script := !inTransaction && !single(query) // It has one connection to itself.
	if len(words) == 0 || script {
		return nil
	}
	first := words[0]
	rollsBackAll := first == "ROLLBACK" && !slices.Contains(words, "TO")
	switch {
	case slices.Contains([]string{"BEGIN", "START", "COMMIT", "END", "ABORT"}, first), rollsBackAll:
		return fmt.Errorf("sqlcache: %s cannot be a statement; use BeginTx, Commit and Rollback", first)
	case !inTransaction && slices.Contains([]string{"SET", "USE", "SAVEPOINT", "RELEASE", "ROLLBACK", "LOCK"}, first):
		return fmt.Errorf("sqlcache: %s would last for one statement only; put it in a transaction", first)
	}
	return nil
}

// single reports whether there is surely just one statement.
func single(query string) bool {
	return !strings.Contains(strings.TrimRight(query, "; \t\r\n"), ";")
}

// skipComments drops those before the statement, which generators of queries put there.
func skipComments(query string) string {
	for {
		query = strings.TrimSpace(query)
		if strings.HasPrefix(query, "--") {
			_, query, _ = strings.Cut(query, "\n")
			continue
		}
		rest, isComment := strings.CutPrefix(query, "/*")
		comment, rest, _ := strings.Cut(rest, "*/")
		if !isComment {
			return query
		} else if strings.Contains(comment, "/*") || strings.HasPrefix(comment, "!") { // PostgreSQL nests them, and MySQL runs some.
			return ""
		}
		query = rest
	}
}

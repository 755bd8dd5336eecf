package site

import (
	"slices"
	"strconv"
	"strings"

	"github.com/crowdcache/crowdcache/digest"
)

// CheckNode vets one of a route's nodes, which is a URL or a multiaddr. It leaves a multiaddr to
// checkAddr, and accepts any if that is nil.
func CheckNode(node string, checkAddr func(string) error) error {
	if IsURL(node) {
		_, err := digest.CanonicalURL(node, nil)
		return err
	}
	if checkAddr != nil {
		return checkAddr(node)
	}
	return nil
}

// Each check below returns the problem with a string in the site file, or "" if there is none.

func (d *decoder) checkMultiaddr(addr string) string {
	if d.checkAddr == nil {
		return ""
	}
	return problem(addr, d.checkAddr(addr))
}

func checkURL(url string) string {
	_, err := digest.CanonicalURL(url, nil)
	return problem(url, err)
}

func checkName(name string) string {
	ok := name != "" && len(name) <= 128 && strings.TrimSpace(name) == name
	return unless(ok, name, `write a name of 1 to 128 bytes with no space around it, such as "news"`)
}

func checkToken(name string) string {
	const alphanumeric = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	ok := name != "" && strings.Trim(name, alphanumeric+"!#$%&'+-.^_`|~") == ""
	return unless(ok, name, "write one whole name, with no value, space or star")
}

func checkCookiePattern(pattern string) string {
	ok := pattern != "" && !strings.ContainsAny(pattern, "=;, \t")
	return unless(ok, pattern, `write one cookie's name with no value, such as "session*"`)
}

func checkParam(name string) string {
	ok := name != "" && !strings.ContainsAny(name, "&=?# ")
	return unless(ok, name, `write one parameter's name, such as "utm_*"`)
}

func checkForwarded(name string) string {
	if name == "*" {
		return ""
	}
	return checkHeader(name)
}

func checkHeader(name string) string {
	switch lower := strings.ToLower(name); {
	case lower == "cookie":
		return `is "Cookie"; name the cookies that matter in "cookies" instead`
	case lower == "authorization":
		return `is "Authorization", and a request that has it is never shared; remove it`
	case Reserved(lower):
		return unless(false, name, "remove it, as crowdcache handles it itself")
	}
	return checkToken(name)
}

func checkResponseHeader(name string) string {
	if Untravelling(strings.ToLower(name)) {
		return unless(false, name, "remove it, as it is about one client or one message, and never goes to another peer")
	}
	return checkToken(name)
}

func oneOf(choices ...string) func(string) string {
	return func(word string) string {
		return unless(slices.Contains(choices, word), word, suggest(word, choices))
	}
}

// unless returns no problem if ok, and otherwise the text that was found and the fix.
func unless(ok bool, text, fix string) string {
	if ok {
		return ""
	}
	return "is " + strconv.Quote(text) + "; " + fix
}

func problem(text string, err error) string {
	if err == nil {
		return ""
	}
	return unless(false, text, err.Error())
}

func lower(names []string) []string {
	for i, name := range names {
		names[i] = strings.ToLower(name)
	}
	return names
}

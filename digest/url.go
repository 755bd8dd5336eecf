package digest

import (
	"errors"
	"strconv"
	"strings"
)

// CanonicalURL returns the one spelling of an absolute http or https URL that
// is hashed and sent to the origin. It lowers the case of the scheme and host,
// drops the default port, the fragment and the parameters whose name ignore
// accepts, and writes an empty path as "/". A nil ignore keeps every parameter.
//
// Everything else stays byte for byte, since an origin can see it: the order of
// parameters, percent-encoding, dot segments, a trailing slash, a bare "?".
func CanonicalURL(raw string, ignore func(name string) bool) (string, error) {
	raw, _, _ = strings.Cut(raw, "#")
	if strings.ContainsFunc(raw, func(r rune) bool { return r <= ' ' || r == 0x7f }) {
		return "", errors.New("the URL has a space or a control character: percent-encode it")
	}
	scheme, rest, ok := strings.Cut(raw, "://")
	scheme = lowerASCII(scheme)
	isHTTP := scheme == "http" || scheme == "https"
	if !ok || !isHTTP {
		return "", errors.New("the URL must start with http:// or https://")
	}
	rest, query, hasQuery := strings.Cut(rest, "?")
	authority, path, _ := strings.Cut(rest, "/")
	authority, err := canonicalAuthority(scheme, authority)
	if err != nil {
		return "", err
	}
	url := scheme + "://" + authority + "/" + path
	if !hasQuery {
		return url, nil
	}

	var kept []string
	for param := range strings.SplitSeq(query, "&") {
		name, _, _ := strings.Cut(param, "=")
		// Some origins also split on ";", so to them "utm=x;id=7" holds an id.
		if ignore == nil || !ignore(name) || strings.Contains(param, ";") {
			kept = append(kept, param)
		}
	}
	if kept == nil {
		return url, nil
	}
	return url + "?" + strings.Join(kept, "&"), nil
}

func canonicalAuthority(scheme, authority string) (string, error) {
	if strings.Contains(authority, "@") {
		return "", errors.New("the URL has a user name: remove it")
	}
	host, port := lowerASCII(authority), ""
	if i := strings.LastIndexByte(host, ':'); i > strings.LastIndexByte(host, ']') {
		host, port = host[:i], host[i+1:]
	}
	if !validHost(host) {
		return "", errors.New("the URL's host must be an IP address or an ASCII name (punycode for other scripts)")
	}
	defaultPort := "80"
	if scheme == "https" {
		defaultPort = "443"
	}
	if port == "" || port == defaultPort {
		return host, nil
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", errors.New("the URL's port must be a number up to 65535")
	}
	return host + ":" + port, nil
}

func validHost(host string) bool {
	alphabet := "abcdefghijklmnopqrstuvwxyz0123456789.-_"
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host, alphabet = host[1:len(host)-1], "abcdef0123456789:."
	}
	return host != "" && strings.Trim(host, alphabet) == ""
}

// lowerASCII leaves other scripts alone: strings.ToLower would turn the Kelvin
// sign into "k", and so merge two hosts.
func lowerASCII(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return 'A' <= r && r <= 'Z' }) {
		return s
	}
	b := []byte(s)
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			b[i] = c + 'a' - 'A'
		}
	}
	return string(b)
}

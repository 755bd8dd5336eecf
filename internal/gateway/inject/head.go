package inject

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"golang.org/x/net/html"
)

// maxToken bounds one token of a head, such as an inline style sheet. A page with a longer one gets no tag.
const maxToken = 4 << 20

const byteOrderMark = "\xef\xbb\xbf"

// A headReader passes HTML through, and inserts a tag at the end of its head. That is late enough to have
// seen a CSP in a meta element, and leaves a meta charset within the bytes where browsers look for it.
type headReader struct {
	source *bufio.Reader
	// tag returns what to insert, given the CSPs in the head's meta elements.
	tag func(metaPolicies []string) string

	tokens  *html.Tokenizer
	pending bytes.Buffer // to be read before anything else
	rest    io.Reader    // set once the head is over
	head    head
}

func newHeadReader(source io.Reader, tag func(metaPolicies []string) string) *headReader {
	return &headReader{source: bufio.NewReader(source), tag: tag}
}

func (r *headReader) Read(p []byte) (int, error) {
	for r.pending.Len() == 0 && r.rest == nil {
		if r.tokens == nil {
			r.begin()
		} else {
			r.passToken()
		}
	}
	if r.pending.Len() > 0 {
		return r.pending.Read(p)
	}
	return r.rest.Read(p)
}

// begin lets a body go by if it starts with text. The tokenizer would hold that back until the next tag.
func (r *headReader) begin() {
	_, err := r.source.Peek(1)
	if err != nil {
		r.rest = errorReader{err}
		return
	}
	start, _ := r.source.Peek(r.source.Buffered())
	start = trimSpace(start)
	if len(start) > 0 && start[0] != '<' {
		r.rest = r.source
		return
	}
	r.tokens = html.NewTokenizer(r.source)
	r.tokens.SetMaxBuf(maxToken)
}

// passToken moves one token to pending, and the tag before it if the head ends there.
func (r *headReader) passToken() {
	kind := r.tokens.Next()
	raw := slices.Clone(r.tokens.Raw()) // Reading the token's name changes these bytes.
	err := r.tokens.Err()
	if errors.Is(err, html.ErrBufferExceeded) {
		r.finish(raw, r.source)
		return
	}

	complete := kind == html.ErrorToken && len(raw) == 0 && errors.Is(err, io.EOF) && !r.head.inText
	ended := complete || kind != html.ErrorToken && r.head.endsAt(kind, r.tokens)
	if ended && r.head.isDocument && !r.head.hasShim {
		r.pending.WriteString(r.tag(r.head.policies))
	}
	switch {
	case kind == html.ErrorToken:
		r.finish(raw, errorReader{err})
	case ended && err != nil:
		r.finish(raw, errorReader{err})
	case ended:
		r.finish(raw, r.source)
	default:
		r.pending.Write(raw)
	}
}

// finish has the last token, what the tokenizer has read ahead, and then rest pass unchanged.
func (r *headReader) finish(raw []byte, rest io.Reader) {
	r.pending.Write(raw)
	r.pending.Write(r.tokens.Buffered())
	r.rest = rest
}

// A head follows the tokens at the start of a page, as HTML's "in head" insertion mode does.
type head struct {
	// isDocument tells a page from a fragment, which a script will put into one.
	isDocument bool
	hasShim    bool
	policies   []string

	inText    bool // the next text is a title's, a script's or the like
	templates int  // that are open
}

// endsAt takes the tokenizer's present token, and reports whether that is past the head.
func (h *head) endsAt(kind html.TokenType, tokens *html.Tokenizer) bool {
	wasInText := h.inText
	h.inText = false
	switch kind {
	case html.DoctypeToken:
		h.isDocument = true
	case html.TextToken:
		h.inText = wasInText // until its end tag
		return !wasInText && h.templates == 0 && len(trimSpace(tokens.Raw())) > 0
	case html.StartTagToken, html.SelfClosingTagToken:
		return h.endsAtStartTag(tokens.Token())
	case html.EndTagToken:
		name, _ := tokens.TagName()
		if string(name) == "template" {
			h.templates = max(h.templates-1, 0)
		}
		return h.templates == 0 && slices.Contains([]string{"head", "body", "html"}, string(name))
	}
	return false
}

func (h *head) endsAtStartTag(tag html.Token) bool {
	if h.templates > 0 && tag.Data != "template" {
		return false
	}
	switch tag.Data {
	case "html", "head":
		h.isDocument = true
	case "body", "frameset":
		h.isDocument = true
		return true
	case "template":
		h.templates++
	case "meta":
		if strings.EqualFold(Attribute(tag, "http-equiv"), "content-security-policy") {
			h.policies = append(h.policies, Attribute(tag, "content"))
		}
	case "script":
		h.hasShim = h.hasShim || strings.HasSuffix(Attribute(tag, "src"), "/crowdcache.js")
		h.inText = true
	case "title", "style", "noscript", "noframes":
		h.inText = true
	case "base", "basefont", "bgsound", "link":
	default:
		return true
	}
	return false
}

// Attribute returns the value of a tag's attribute, or "".
func Attribute(tag html.Token, name string) string {
	for _, attribute := range tag.Attr {
		if attribute.Key == name {
			return attribute.Val
		}
	}
	return ""
}

// trimSpace removes leading space, and a byte order mark or the start of one.
func trimSpace(text []byte) []byte {
	for len(text) > 0 && strings.IndexByte(byteOrderMark+" \t\n\f\r", text[0]) >= 0 {
		text = text[1:]
	}
	return text
}

type errorReader struct{ err error }

func (r errorReader) Read([]byte) (int, error) { return 0, r.err }

package policy

import (
	"github.com/crowdcache/crowdcache/digest"
	"github.com/crowdcache/crowdcache/fmd"
)

// Forms is a set of the forms in which a response may be shared, besides the plain one: whole and
// decoded. Each has a key of its own, so that a peer never gets a form that it does not know. But all
// are listed at the plain key's place on the DHT, so that one walk finds any.
type Forms int

// The forms.
const (
	// Sliced is the head of a large file, whose body is in slices.
	Sliced Forms = 1
	// Exact is a body that the origin always sends with a content coding, and that keeps it. A
	// reader who takes this form takes no plain one that may have lost such a coding.
	Exact Forms = 2
)

// guessedField marks a body that was decoded, although the origin may never send it that way.
const guessedField = "crowdcache-decoded"

// Key returns the key of a single form. It also turns that key back into the plain one.
func (forms Forms) Key(plain digest.Key) digest.Key {
	plain[len(plain)-1] ^= byte(forms)
	return plain
}

// Keys returns the keys under which a reader of these forms may find a response, the plain one first.
func (forms Forms) Keys(plain digest.Key) []digest.Key {
	keys := append(make([]digest.Key, 0, 3), plain)
	for _, form := range []Forms{Sliced, Exact} {
		if forms&form != 0 {
			keys = append(keys, form.Key(plain))
		}
	}
	return keys
}

// Accept reports whether an FMD is what a reader of these forms asks for by a key.
func (forms Forms) Accept(key digest.Key, f *fmd.FMD) bool {
	if f.Key == key {
		return forms&Exact == 0 || !Header(f.Header).Has(guessedField)
	}
	return forms&FormOf(f) != 0 && Home(f) == key
}

// Home returns the key at whose place on the DHT an FMD is listed.
func Home(f *fmd.FMD) digest.Key { return FormOf(f).Key(f.Key) }

// FormOf returns an FMD's form, which is zero for the plain one.
func FormOf(f *fmd.FMD) Forms {
	h := Header(f.Header)
	switch {
	case h.Has(headField):
		return Sliced
	case encoded(h) && !h.Has(sliceField):
		return Exact
	}
	return 0
}

// Take lets a query be answered in those of the forms that suit it. A pin is of a whole, decoded body.
func (q *Query) Take(forms Forms) {
	if q.Fetch.Method != "GET" || !q.Route.Slices {
		forms &^= Sliced
	}
	if q.Pin == nil {
		q.Forms = forms & (Sliced | Exact)
	}
	q.Fetch.Exact = q.Forms&Exact != 0
}

// Guessed marks the header of a response that was decoded with no proof that the origin has a decoded form.
func Guessed(h Header) { h.Set(guessedField, "gzip") }

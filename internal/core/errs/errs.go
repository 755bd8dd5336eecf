// Package errs wraps errors without fmt, which would add a tenth to what a
// browser downloads.
package errs

// Wrap is fmt.Errorf(context+": %w", err).
func Wrap(context string, err error) error { return &wrapped{context: context, err: err} }

type wrapped struct {
	context string
	err     error
}

func (w *wrapped) Error() string { return w.context + ": " + w.err.Error() }
func (w *wrapped) Unwrap() error { return w.err }

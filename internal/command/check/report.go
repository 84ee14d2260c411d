// Package check tests a configuration against the servers that it names, and says
// what to fix. It changes nothing: the only update that it sends is empty.
package check

import (
	"fmt"
	"io"

	"github.com/sig0proxy/sig0proxy/internal/format/printable"
)

// A report prints findings as they are made, and counts the failures.
type report struct {
	out      io.Writer
	failures int
}

func (r *report) line(status, subject, text string) {
	fmt.Fprintf(r.out, "%-5s %s: %s\n", status, printable.ASCII(subject), printable.ASCII(text))
}

func (r *report) ok(subject, text string)   { r.line("ok", subject, text) }
func (r *report) skip(subject, text string) { r.line("skip", subject, text) }
func (r *report) warn(subject, text string) { r.line("warn", subject, text) }

func (r *report) fail(subject, text, fix string) {
	r.failures++
	r.line("FAIL", subject, text)
	fmt.Fprintf(r.out, "      fix: %s\n", fix)
}

package child

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"os"

	"github.com/pipepost/pipepost/internal/errs"
)

const inMemory = 1 << 20

// An Output keeps what a job writes until it can be shown in one piece: in memory
// at first, and then in a temporary file.
type Output struct {
	head bytes.Buffer
	rest *os.File
	// OpenLine says that the output so far ends in mid-line.
	OpenLine bool
}

func (o *Output) Write(p []byte) (n int, err error) {
	if len(p) > 0 {
		o.OpenLine = p[len(p)-1] != '\n'
	}
	if o.head.Len() < inMemory {
		return o.head.Write(p)
	}
	if o.rest == nil {
		if o.rest, err = os.CreateTemp("", "pipepost-output"); err != nil {
			return 0, fmt.Errorf("cannot keep the command's output: %w", err)
		}
		_ = os.Remove(o.rest.Name())
	}
	return o.rest.Write(p)
}

// Show writes the output to w.
func (o *Output) Show(w io.Writer) error {
	_, err := o.head.WriteTo(w)
	if err != nil || o.rest == nil {
		return err
	}
	_, seekErr := o.rest.Seek(0, io.SeekStart)
	_, err = io.Copy(w, o.rest)
	return cmp.Or(seekErr, err)
}

// Close frees the file.
func (o *Output) Close() { _ = o.rest.Close() }

// Empty reports whether there is nothing to show.
func (o *Output) Empty() bool { return o.head.Len() == 0 }

// Capped keeps what is written, and fails past its limit.
type Capped struct {
	Data  []byte
	Limit int
}

func (c *Capped) Write(p []byte) (int, error) {
	if len(c.Data)+len(p) > c.Limit {
		return 0, errs.Because(errs.TooLarge, "the command wrote more than %d bytes", c.Limit)
	}
	c.Data = append(c.Data, p...)
	return len(p), nil
}

// A Tail passes what is written to standard error, and keeps the end of it.
type Tail struct {
	Data  []byte
	Limit int
}

func (t *Tail) Write(p []byte) (int, error) {
	_, _ = os.Stderr.Write(p) // a job does not fail for want of a log
	t.Data = append(t.Data, p...)
	t.Data = t.Data[max(len(t.Data)-t.Limit, 0):]
	return len(p), nil
}

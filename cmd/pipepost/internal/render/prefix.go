package render

import (
	"bufio"
	"bytes"
	"io"
)

// A Prefixer begins each line that is written to it with a prefix.
type Prefixer struct {
	out      *bufio.Writer
	prefix   string
	openLine bool
}

// NewPrefixer returns a Prefixer that writes to w. It must be closed.
func NewPrefixer(w io.Writer, prefix string) *Prefixer {
	return &Prefixer{out: bufio.NewWriter(w), prefix: prefix}
}

func (p *Prefixer) Write(text []byte) (int, error) {
	for line := range bytes.Lines(text) {
		if !p.openLine {
			_, _ = p.out.WriteString(p.prefix) // the next write repeats its error
		}
		if _, err := p.out.Write(line); err != nil {
			return 0, err
		}
		p.openLine = line[len(line)-1] != '\n'
	}
	return len(text), nil
}

// Close ends the last line, so that whatever comes next begins one of its own.
func (p *Prefixer) Close() error {
	if p.openLine {
		_ = p.out.WriteByte('\n')
	}
	return p.out.Flush()
}

package main

import (
	"io"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/input"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/codec"
)

// A format is the flags that say how messages are read and written.
type format struct{ raw, json, null bool }

func (f *format) addTo(cmd *cobra.Command, raw, json string) {
	cmd.Flags().BoolVar(&f.raw, "raw", false, raw)
	cmd.Flags().BoolVar(&f.json, "json", false, json)
	cmd.MarkFlagsMutuallyExclusive("raw", "json")
}

func (f *format) addNull(cmd *cobra.Command, usage string) {
	cmd.Flags().BoolVarP(&f.null, "null", "0", false, usage)
	cmd.MarkFlagsMutuallyExclusive("raw", "null")
}

// addForOutput adds the flags of a command that prints messages.
func (f *format) addForOutput(cmd *cobra.Command) {
	f.addTo(cmd, "write strings and bytes as they are, with nothing after them", "print strings as JSON too")
	f.addNull(cmd, "end each message with NUL, not a newline")
}

func (f format) end() byte {
	if f.null {
		return 0
	}
	return '\n'
}

var remarkOnBase64 = sync.OnceFunc(func() {
	remark("a message of bytes is printed as base64; use --raw to get bytes as they are")
})

func (f format) printer(terminal bool) *render.Printer {
	p := &render.Printer{End: f.end(), Terminal: terminal, OnBase64: remarkOnBase64}
	if f.raw {
		p.Style = render.Raw
	} else if f.json {
		p.Style = render.JSON
	}
	return p
}

// commandInput is a message as a command reads it: as recv prints it, except that
// bytes are themselves.
func (f format) commandInput(m message) []byte {
	f.raw = f.raw || !f.json && render.IsBytes(m)
	return f.printer(false).Append(nil, m)
}

// commandArgument is commandInput with nothing added at the end.
func (f format) commandArgument(m message) string {
	if f.json || !f.raw && !render.IsString(m) && !render.IsBytes(m) {
		return string(asJSON(m))
	}
	return string(format{raw: true}.commandInput(m))
}

// readAll reads a stream of messages.
func (f format) readAll(r io.Reader, limit int, emit input.Emit) error {
	switch {
	case f.raw:
		return input.Raw(r, limit, emit)
	case f.json:
		return input.JSON(r, limit, emit)
	}
	return input.Lines(r, f.end(), limit, emit)
}

// readOne reads all of r as one message.
func (f format) readOne(r io.Reader, limit int) (m message, err error) {
	read := input.Text
	if f.raw {
		read = input.Raw
	} else if f.json {
		read = input.OneJSON
	}
	err = read(r, limit, func(read codec.Message) error {
		m = appendMessage(nil, read)
		return nil
	})
	return m, err
}

// argument makes a message of one argument, whose text is taken as it is.
func (f format) argument(arg string, limit int) (message, error) {
	if f.raw || f.json {
		return f.readOne(strings.NewReader(arg), limit)
	}
	m := codec.Message{Form: codec.Text, Data: []byte(arg)}
	if err := m.CheckSize(limit); err != nil {
		return nil, err
	}
	return appendMessage(nil, m), input.CheckText(m.Data)
}

func appendMessage(out []byte, m codec.Message) []byte { return append(m.AppendHeader(out), m.Data...) }

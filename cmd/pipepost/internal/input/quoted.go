package input

import (
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/pipepost/pipepost/internal/codec"
)

// This is the part of a packer that reads strings.

func standsForItself(c byte) bool { return c >= ' ' && c != '"' && c != '\\' }

func (p *packer) text() error {
	if _, err := p.take(`"`); err != nil {
		return err
	}
	for start := p.out.Len(); ; {
		c, err := p.span(standsForItself, p.limit)
		switch {
		case err != nil:
			return err
		case c == '\\':
			if err := p.escape(); err != nil {
				return err
			}
		case c != '"':
			return p.unexpected("in a string")
		case !utf8.Valid(p.out.Bytes()[start:]):
			return atLine(p.line, ErrNotUnicode)
		default:
			_, _ = p.in.Discard(1)
			return p.insertHeader(start, p.stringHeader, p.out.Len()-start)
		}
	}
}

// stringHeader does for a string what the encoder offers only for containers.
func (p *packer) stringHeader(size int) error {
	var header [codec.MaxHeader]byte
	_, err := p.out.Write(codec.Message{Form: codec.Text, Data: p.out.Bytes()[:size]}.AppendHeader(header[:0]))
	return err
}

func (p *packer) escape() error {
	r, err := p.escaped()
	if err == nil && utf16.IsSurrogate(r) {
		var low rune
		if next, _ := p.in.Peek(1); string(next) == `\` {
			low, err = p.escaped()
		}
		if r = utf16.DecodeRune(r, low); err == nil && r == utf8.RuneError {
			return atLine(p.line, ErrNotUnicode)
		}
	}
	p.out.WriteRune(r)
	return err
}

// escaped reads a backslash and what follows it.
func (p *packer) escaped() (rune, error) {
	text, err := p.in.Peek(len(`\n`))
	if err == nil && text[1] == 'u' {
		text, err = p.in.Peek(len(`\u0000`))
	}
	if err != nil {
		return 0, err
	}
	_, _ = p.in.Discard(len(text))
	if i := strings.IndexByte(`"\/bfnrt`, text[1]); i >= 0 {
		return rune("\"\\/\b\f\n\r\t"[i]), nil
	}
	if n, err := strconv.ParseUint(string(text[2:]), 16, 16); err == nil {
		return rune(n), nil
	}
	return 0, p.malformed(`%s is no escape; write a backslash as \\`, text)
}

// Package codec turns Go values into msgpack and back. The msgpack package
// trusts its input, and a few false bytes can end the process; here nothing
// reaches it unchecked.
package codec

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/pipepost/pipepost/internal/errs"
)

// Limits on a message.
const (
	DefaultMaxSize = 64 << 20
	LargestMaxSize = 1 << 30
	MaxDepth       = 200
	// MaxHeader is what a string or byte slice takes beyond its contents.
	MaxHeader = 5
)

// CheckMaxSize says why size cannot be the limit on a message.
func CheckMaxSize(size int) error {
	if size < 1 || size > LargestMaxSize {
		return errs.Invalid("MaxSize is %d, and must be from 1 to %d", size, LargestMaxSize)
	}
	return nil
}

// A Form says what a message's bytes are. The numbers are stored.
type Form uint8

// The forms. Bytes and Text leave out the msgpack header, which saves a copy.
const (
	Packed Form = iota // a whole msgpack value
	Bytes              // the contents of a bin value
	Text               // the contents of a str value
)

// A Message is one msgpack value.
type Message struct {
	Form Form
	Data []byte
}

// AppendHeader appends what must come before Data to make a whole value.
func (m Message) AppendHeader(dst []byte) []byte {
	n, code8 := len(m.Data), msgpcode.Bin8
	if m.Form == Text {
		code8 = msgpcode.Str8
	}
	switch {
	case m.Form == Packed:
		return dst
	case m.Form == Text && n < 32:
		return append(dst, msgpcode.FixedStrLow|byte(n))
	case n <= math.MaxUint8:
		return append(dst, code8, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(dst, code8+1), uint16(n))
	}
	return binary.BigEndian.AppendUint32(append(dst, code8+2), uint32(n))
}

// whole returns the msgpack value. It may overwrite Data.
func (m Message) whole() []byte {
	var header [MaxHeader]byte
	return slices.Insert(m.Data, 0, m.AppendHeader(header[:0])...)
}

// contents returns what is inside a bin or str value.
func (m Message) contents() ([]byte, bool) {
	if m.Form != Packed {
		return m.Data, true
	}
	t, rest, err := next(m.Data)
	return t.body, err == nil && t.kind == blob && len(rest) == 0
}

// CheckSize says why m is over the limit. A string or byte slice counts by its
// length alone, so one of exactly the limit fits.
func (m Message) CheckSize(limit int) error {
	if len(m.Data) <= limit {
		return nil
	}
	size := len(m.Data)
	if body, ok := m.contents(); ok {
		size = len(body)
	}
	if size > limit {
		return TooLarge(int64(size), limit)
	}
	return nil
}

// TooLarge is the error for a message of size bytes.
func TooLarge(size int64, limit int) error {
	return errs.Because(errs.TooLarge, "it has %d bytes, and the limit is %d", size, limit)
}

// A DecodeError reports a message that was received but is malformed, or does
// not fit the type asked for. The message has been consumed.
type DecodeError struct {
	Raw []byte // the message, as msgpack
	Err error
}

func (e *DecodeError) Error() string {
	return fmt.Sprintf("cannot decode a message of %d bytes: %v", len(e.Raw), e.Err)
}

// Unwrap returns the cause.
func (e *DecodeError) Unwrap() error { return e.Err }

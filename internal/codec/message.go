// Package codec turns Go values into msgpack and back.
//
// Each type is compiled once into a plan. By the plan, a value is encoded in one
// pass, and a message is checked and decoded in one. The bytes are those that
// package msgpack gives, except where that would lose part of a value: such a
// value is written whole, or refused.
//
// Package msgpack itself serves only types that have methods for it. It trusts its
// input, and a few false bytes can end the process, so nothing reaches it unchecked.
package codec

import (
	"fmt"
	"slices"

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
	// More follows Data in a message that was just encoded, so that the value's large
	// strings and byte slices need not be copied to be sent.
	More [][]byte
}

// Size returns the length of Data and More together.
func (m *Message) Size() int {
	size := len(m.Data)
	for _, part := range m.More {
		size += len(part)
	}
	return size
}

// AppendHeader appends what must come before Data to make a whole value.
func (m Message) AppendHeader(dst []byte) []byte {
	if m.Form == Packed {
		return dst
	}
	return appendBlobHeader(dst, m.Form, len(m.Data))
}

// AppendTo appends the whole msgpack value.
func (m Message) AppendTo(dst []byte) []byte {
	dst = append(m.AppendHeader(slices.Grow(dst, MaxHeader+m.Size())), m.Data...)
	for _, part := range m.More {
		dst = append(dst, part...)
	}
	return dst
}

// whole returns the msgpack value of a message that was received. It may overwrite Data.
func (m *Message) whole() []byte {
	if m.Form == Packed {
		return m.Data
	}
	var header [MaxHeader]byte
	return slices.Insert(m.Data, 0, m.AppendHeader(header[:0])...)
}

// contents returns what is inside a bin or str value that was received.
func (m *Message) contents() ([]byte, bool) {
	if m.Form != Packed {
		return m.Data, true
	}
	r := reader{in: m.Data}
	if t, err := r.next(); err == nil && t.kind == blob && r.pos == len(r.in) {
		return r.body(t), true
	}
	return nil, false
}

// CheckSize says why m is over the limit. A string or byte slice counts by its
// length alone, so one of exactly the limit fits.
func (m Message) CheckSize(limit int) error {
	size := m.Size()
	if size > limit && m.Form == Packed && formats[m.Data[0]].kind == blob {
		size -= 1 + int(formats[m.Data[0]].width)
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

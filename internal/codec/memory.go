package codec

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"sync"
)

// Memory holds a message's bytes for the length of one call, and is then used again.
type Memory struct{ Bytes []byte }

var memoryPool = sync.Pool{New: func() any { return new(Memory) }}

// Borrow returns size bytes, whose contents are undefined.
func Borrow(size int) *Memory {
	m := memoryPool.Get().(*Memory)
	m.Bytes = slices.Grow(m.Bytes[:0], max(size, 1))[:size]
	return m
}

// GiveBack ends the use of the bytes.
func (m *Memory) GiveBack() { memoryPool.Put(m) }

// Contents returns the bytes or the string that a received message is, without a copy.
// A nil value counts as no bytes, and anything else gives a *DecodeError.
func Contents(m *Message) ([]byte, error) {
	if body, ok := m.contents(); ok || bytes.Equal(m.Data, packedNil) {
		return body, nil
	}
	return nil, undecodable(m.Data, cmp.Or(validate(m.Data, 0, anyExtension), errors.New("value is neither bytes nor a string")))
}

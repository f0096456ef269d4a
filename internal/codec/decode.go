package codec

import (
	"errors"
	"reflect"
	"slices"
	"sync"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/errs"
)

// A Landing is the memory that one message is received into, on its way to a T.
type Landing[T any] struct{ pooled *decoder }

var decoderPool = sync.Pool{New: func() any { return &decoder{reader: reader{in: make([]byte, 0, 1024)}} }}

// Buffer returns an empty slice to append the message to. For a T made of bytes
// it is into's own memory, which saves a copy. Into may be nil, to reuse no such memory.
func (l *Landing[T]) Buffer(into *T) []byte {
	switch p := any(into).(type) {
	case *[]byte:
		return emptied(p)
	case *msgpack.RawMessage:
		return emptied(p)
	}
	return l.decoder().in[:0]
}

func emptied[B ~[]byte](bytes *B) []byte {
	if bytes == nil {
		return nil
	}
	return (*bytes)[:0]
}

func (l *Landing[T]) decoder() *decoder {
	if l.pooled == nil {
		l.pooled = decoderPool.Get().(*decoder)
	}
	return l.pooled
}

// Release gives the memory back.
func (l *Landing[T]) Release() {
	if l.pooled != nil {
		decoderPool.Put(l.pooled)
		l.pooled = nil
	}
}

// Decode sets *into from m, and takes m.Data over. Nothing of
// the old value survives. An error is a *DecodeError.
func (l *Landing[T]) Decode(m *Message, into *T) error {
	switch p := any(into).(type) {
	case *[]byte:
		return DecodeBytes(m, p)
	case *msgpack.RawMessage:
		return decodeRaw(m, p)
	case *string:
		if body, ok := m.contents(); ok {
			d := l.decoder()
			d.begin(m.Data, true)
			*p = d.keepString(body)
			d.finish()
			return nil
		}
	}
	d := l.decoder()
	slot := slotIn[T](&d.slots)
	d.begin(m.whole(), true)
	if *into = *new(T); slot.plan.flat && slot.plan.decodeFlat(d.in, addressOf(into)) {
		return nil
	}
	fresh := &slot.value
	if slot.plan.coded { // an unmarshaler may keep a pointer into the value
		fresh = new(T)
	}
	err := d.message(slot.plan, addressOf(fresh))
	d.finish()
	*into = *fresh
	slot.value = *new(T)
	return err
}

// DecodeBytes is Decode for a message that was read into the memory of *into.
func DecodeBytes(m *Message, into *[]byte) error {
	if m.Form != Packed && m.Data != nil {
		*into = m.Data
		return nil
	}
	return unpackBytes(m, into)
}

func unpackBytes(m *Message, into *[]byte) error {
	body, err := Contents(m)
	switch {
	case m.Form != Packed:
		*into = []byte{}
	case body != nil:
		*into = m.Data[:copy(m.Data, body)]
	default:
		*into = (*into)[:0]
	}
	return err
}

func decodeRaw(m *Message, into *msgpack.RawMessage) error {
	raw := m.whole()
	if err := validate(raw, 0, anyExtension); err != nil {
		*into = (*into)[:0]
		return undecodable(raw, err)
	}
	*into = raw
	return nil
}

// CheckReadable says why a T could not be decoded from what one was encoded to, as
// when a type in it has a marshaler and no unmarshaler.
func CheckReadable[T any](packed []byte) error {
	if !planOf(reflect.TypeFor[T]()).coded {
		return nil
	}
	if err := DecodeAny(packed, new(T)); err != nil {
		return errs.Invalid("the value could not be read back: %v", errors.Unwrap(err))
	}
	return nil
}

// CheckTarget says why DecodeAny cannot decode into it.
func CheckTarget(into any) error {
	v := reflect.ValueOf(into)
	if v.Kind() != reflect.Pointer || v.IsNil() {
		return errs.Invalid("cannot receive into %T, which is not a pointer to a value", into)
	}
	return planOf(v.Type().Elem()).checkWhole()
}

// DecodeAny is Decode for a target that passed CheckTarget. It keeps no
// reference to packed.
func DecodeAny(packed []byte, into any) error {
	switch p := into.(type) {
	case *[]byte:
		return DecodeBytes(&Message{Data: append((*p)[:0], packed...)}, p)
	case *msgpack.RawMessage:
		return decodeRaw(&Message{Data: append((*p)[:0], packed...)}, p)
	}
	target := reflect.ValueOf(into)
	target.Elem().SetZero()
	var d decoder
	d.begin(slices.Clip(packed), false)
	return d.message(planOf(target.Type().Elem()), addressIn(target))
}

// message fills the zero value at a, or leaves it zero.
func (d *decoder) message(p *plan, a address) error {
	err := d.value(p, a, 0)
	if err == nil {
		err = d.end()
	}
	if err == nil {
		return nil
	}
	a.pointer(p.typ).Elem().SetZero()
	return undecodable(d.in, err)
}

// undecodable copies raw, whose memory the next message will use.
func undecodable(raw []byte, err error) error { return &DecodeError{append([]byte{}, raw...), err} }

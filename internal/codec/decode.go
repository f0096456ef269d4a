package codec

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"reflect"
	"sync"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/errs"
)

// A Landing is the memory that one message is received into, on its way to a T.
type Landing[T any] struct{ pooled *decoder }

type decoder struct {
	unpacker *msgpack.Decoder
	reader   bytes.Reader
	buf      []byte
}

var decoderPool = sync.Pool{New: func() any { return &decoder{unpacker: msgpack.NewDecoder(nil)} }}

// Buffer returns an empty slice to append the message to. For a T made of bytes
// it is into's own memory, which saves a copy.
func (l *Landing[T]) Buffer(into *T) []byte {
	switch p := any(into).(type) {
	case *[]byte:
		return (*p)[:0]
	case *msgpack.RawMessage:
		return (*p)[:0]
	}
	return l.decoder().buf[:0]
}

func (l *Landing[T]) decoder() *decoder {
	if l.pooled == nil {
		l.pooled = decoderPool.Get().(*decoder)
	}
	return l.pooled
}

// Release gives the memory back.
func (l *Landing[T]) Release() {
	if l.pooled != nil && cap(l.pooled.buf) <= keepScratch {
		decoderPool.Put(l.pooled)
	}
	l.pooled = nil
}

// Decode sets *into from m, and takes m.Data over. Nothing of
// the old value survives. An error is a *DecodeError.
func (l *Landing[T]) Decode(m Message, into *T) error {
	switch p := any(into).(type) {
	case *[]byte:
		return decodeBytes(m, p)
	case *msgpack.RawMessage:
		return decodeRaw(m, p)
	case *string:
		if body, ok := m.contents(); ok {
			*p, l.decoder().buf = string(body), m.Data
			return nil
		}
	}
	// A value of its own keeps into off the heap on the paths above.
	fresh := new(T)
	err := l.decoder().decode(m, reflect.ValueOf(fresh))
	*into = *fresh
	return err
}

// DecodeBytes is Decode for a message that was read into the memory of *into.
func DecodeBytes(m *Message, into *[]byte) error {
	if m.Form != Packed && m.Data != nil {
		*into = m.Data
		return nil
	}
	return decodeBytes(*m, into)
}

func decodeBytes(m Message, into *[]byte) error {
	body, ok := m.contents()
	switch {
	case m.Form != Packed && body == nil:
		*into = []byte{}
	case m.Form != Packed:
		*into = body
	case ok:
		*into = m.Data[:copy(m.Data, body)]
	case bytes.Equal(m.Data, packedNil):
		*into = (*into)[:0]
	default:
		*into = (*into)[:0]
		_, err := validate(m.Data, nil, true)
		return undecodable(m.Data, cmp.Or(err, errors.New("value is neither bytes nor a string")))
	}
	return nil
}

func decodeRaw(m Message, into *msgpack.RawMessage) error {
	raw := m.whole()
	if _, err := validate(raw, nil, true); err != nil {
		*into = (*into)[:0]
		return undecodable(raw, err)
	}
	*into = raw
	return nil
}

// CheckReadable says why a T could not be decoded from what one was encoded to, as
// when an interface in it holds a map with integer keys.
func CheckReadable[T any](packed []byte) error {
	if infoOf(reflect.TypeFor[T]()).flat {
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
	return checkType(v.Type().Elem())
}

// DecodeAny is Decode for a target that passed CheckTarget. It keeps no
// reference to packed.
func DecodeAny(packed []byte, into any) error {
	switch p := into.(type) {
	case *[]byte:
		return decodeBytes(Message{Packed, append((*p)[:0], packed...)}, p)
	case *msgpack.RawMessage:
		return decodeRaw(Message{Packed, append((*p)[:0], packed...)}, p)
	}
	var l Landing[any]
	defer l.Release()
	target := reflect.ValueOf(into)
	target.Elem().SetZero()
	return l.decoder().decode(Message{Packed, append(l.decoder().buf[:0], packed...)}, target)
}

// decode fills the zero value that target points to, or leaves it zero.
func (d *decoder) decode(m Message, target reflect.Value) error {
	d.buf = m.whole()
	safe, err := validate(d.buf, infoOf(target.Type().Elem()).shape, false)
	if err == nil {
		err = d.run(safe, target.Interface())
	}
	if err == nil {
		return nil
	}
	target.Elem().SetZero()
	if errors.Is(err, io.EOF) { // which must not pass for the end of a mailbox
		err = errCutShort
	}
	return undecodable(d.buf, err)
}

func (d *decoder) run(safe []byte, into any) (err error) {
	defer recoverInto(&err)
	d.reader.Reset(safe)
	d.unpacker.Reset(&d.reader)
	return d.unpacker.Decode(into)
}

// undecodable copies raw, whose memory the next message will use.
func undecodable(raw []byte, err error) error { return &DecodeError{append([]byte{}, raw...), err} }

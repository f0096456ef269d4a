package codec

import (
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"sync"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/errs"
)

const (
	// keepScratch is the largest buffer worth pooling.
	keepScratch = 1 << 20
	// large is the size from which a string or byte slice is shared with the message,
	// not copied into it or out of it.
	large = 16 << 10
)

// A Scratch holds the bytes of the messages that were encoded with it. Its zero
// value is ready, and takes memory only for a value that needs encoding.
type Scratch struct{ e *encoder }

var encoderPool = sync.Pool{New: func() any { return new(encoder) }}

func (s *Scratch) encoder() *encoder {
	if s.e == nil {
		s.e = encoderPool.Get().(*encoder)
	}
	return s.e
}

// Release ends the life of those messages.
func (s *Scratch) Release() {
	if e := s.e; e != nil && cap(e.buf) <= keepScratch {
		if e.buf = e.buf[:0]; len(e.parts) > 0 {
			clear(e.parts)
			e.parts = e.parts[:0]
		}
		encoderPool.Put(e)
	}
	s.e = nil
}

// Len returns how many bytes the scratch holds.
func (s *Scratch) Len() int {
	if s.e == nil {
		return 0
	}
	return len(s.e.buf)
}

var packedNil = []byte{codeNil}

// Encode returns v as a message of at most limit bytes. The message may share
// memory with v, and must not be written to.
func Encode[T any](s *Scratch, v T, limit int) (m Message, err error) {
	err = EncodeInto(&m, s, &v, limit)
	return m, err
}

// EncodeInto is Encode into a zero Message, which saves copying that and the value.
func EncodeInto[T any](m *Message, s *Scratch, v *T, limit int) (err error) {
	switch p := any(v).(type) {
	case *[]byte:
		if m.Form, m.Data = Bytes, *p; *p == nil {
			m.Form, m.Data = Packed, packedNil
		}
	case *string:
		m.Form, m.Data = Text, bytesOf(*p)
	case *msgpack.RawMessage:
		if m.Data = *p; *p == nil {
			m.Data = packedNil
		}
	case *any:
		*m, err = s.encodeAny(*p, limit)
		return err
	default:
		e := s.encoder()
		slot := slotIn[T](&e.slots)
		if slot.plan.flat && e.flatStruct(m, slot.plan, addressOf(v), limit) {
			return nil
		}
		slot.value = *v
		*m, err = e.message(slot.plan, addressOf(&slot.value), limit)
		slot.value = *new(T)
		return err
	}
	if len(m.Data) <= limit {
		return nil
	}
	return m.CheckSize(limit)
}

// encodeAny encodes what is in v as if the sender had named its type.
func (s *Scratch) encodeAny(v any, limit int) (Message, error) {
	switch v := v.(type) {
	case nil:
		return Message{Data: packedNil}, nil
	case []byte:
		return Encode(s, v, limit)
	case string:
		return Encode(s, v, limit)
	case msgpack.RawMessage:
		return Encode(s, v, limit)
	}
	p := planOf(reflect.TypeOf(v))
	if failure, ok := v.(error); ok && p.isOnlyText() {
		return Encode(s, failure, limit)
	}
	if err := p.checkWhole(); err != nil {
		return Message{}, err
	}
	spare := p.borrow()
	defer p.giveBack(spare)
	spare.Elem().Set(reflect.ValueOf(v))
	return s.encoder().message(p, addressIn(spare), limit)
}

func (e *encoder) message(p *plan, a address, limit int) (Message, error) {
	firstPart := len(e.parts)
	e.start, e.end, e.pointers, e.inAny, e.inKey = len(e.buf), len(e.buf)+limit+MaxHeader, 0, false, false
	if err := e.root(p, a); err != nil {
		if errors.Is(err, errs.TooLarge) {
			return Message{}, errs.Because(errs.TooLarge, "the limit is %d bytes", limit)
		}
		return Message{}, fmt.Errorf("%w: cannot encode %v: %w", fs.ErrInvalid, p.typ, err)
	}
	m := Message{Data: e.buf[e.start:len(e.buf):len(e.buf)]}
	if len(e.parts) > firstPart {
		e.parts = append(e.parts, m.Data)
		m.Data, m.More = e.parts[firstPart], e.parts[firstPart+1:]
	} else if len(m.Data) <= limit {
		return m, nil
	}
	return m, m.CheckSize(limit)
}

func (e *encoder) root(p *plan, a address) (err error) {
	defer recoverInto(&err)
	return e.value(p, a, 0)
}

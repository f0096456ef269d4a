package codec

import (
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"sync"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/pipepost/pipepost/internal/errs"
)

// keepScratch is the largest buffer worth pooling.
const keepScratch = 1 << 20

// A Scratch holds the bytes of the messages that were encoded with it. Its zero
// value is ready, and takes memory only for a value that needs encoding.
type Scratch struct{ e *encoder }

// Release ends the life of those messages.
func (s *Scratch) Release() {
	if s.e != nil && cap(s.e.buf) <= keepScratch {
		s.e.buf = s.e.buf[:0]
		encoderPool.Put(s.e)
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

type encoder struct {
	packer *msgpack.Encoder
	buf    []byte
	end    int // where buf must stop
}

var encoderPool = sync.Pool{New: func() any { return &encoder{packer: msgpack.NewEncoder(nil)} }}

func (e *encoder) Write(p []byte) (int, error) {
	if len(p) > e.end-len(e.buf) {
		return 0, errs.TooLarge
	}
	e.buf = append(e.buf, p...)
	return len(p), nil
}

func (e *encoder) WriteByte(c byte) error {
	_, err := e.Write([]byte{c})
	return err
}

var packedNil = []byte{msgpcode.Nil}

// Encode returns v as a message of at most limit bytes. The message may share
// memory with v, and must not be written to.
func Encode[T any](s *Scratch, v T, limit int) (m Message, err error) {
	switch p := any(&v).(type) {
	case *[]byte:
		if m = (Message{Bytes, *p}); *p == nil {
			m = Message{Packed, packedNil}
		}
	case *string:
		m = Message{Text, unsafe.Slice(unsafe.StringData(*p), len(*p))}
	case *msgpack.RawMessage:
		if m = (Message{Packed, *p}); *p == nil {
			m.Data = packedNil
		}
	case *any:
		return s.encodeAny(*p, limit)
	default:
		return encodeCopy(s, v, limit)
	}
	return m, m.CheckSize(limit)
}

// encodeCopy is apart from Encode so that only this path moves v to the heap.
// A pointer lets msgpack find methods that have pointer receivers.
func encodeCopy[T any](s *Scratch, v T, limit int) (Message, error) {
	return s.pack(reflect.ValueOf(&v).Elem(), limit)
}

func (s *Scratch) encodeAny(v any, limit int) (Message, error) {
	switch v := v.(type) {
	case nil:
		return Message{Packed, packedNil}, nil
	case []byte:
		return Encode(s, v, limit)
	case string:
		return Encode(s, v, limit)
	case msgpack.RawMessage:
		return Encode(s, v, limit)
	}
	if err := checkType(reflect.TypeOf(v)); err != nil {
		return Message{}, err
	}
	addressable := reflect.New(reflect.TypeOf(v)).Elem()
	addressable.Set(reflect.ValueOf(v))
	return s.pack(addressable, limit)
}

func (s *Scratch) pack(v reflect.Value, limit int) (m Message, err error) {
	if s.e == nil {
		s.e = encoderPool.Get().(*encoder)
	}
	e, start, flat := s.e, len(s.e.buf), infoOf(v.Type()).flat
	e.end = start + limit + MaxHeader
	if !flat {
		budget := limit + MaxDepth
		err = measure(v, 0, &budget)
	}
	if err == nil {
		err = e.run(v)
	}
	m.Data = e.buf[start:len(e.buf):len(e.buf)]
	if err == nil && !flat {
		_, err = validate(m.Data, nil, false)
	}
	switch {
	case errors.Is(err, errs.TooLarge):
		return Message{}, errs.Because(errs.TooLarge, "the limit is %d bytes", limit)
	case err != nil:
		return Message{}, fmt.Errorf("%w: cannot encode %v: %w", fs.ErrInvalid, v.Type(), err)
	}
	return m, m.CheckSize(limit)
}

func (e *encoder) run(v reflect.Value) (err error) {
	defer recoverInto(&err)
	e.packer.Reset(e)
	return e.packer.EncodeValue(v)
}

func recoverInto(err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("%v", p)
	}
}

// maxSteps bounds the pointers, interfaces and containers on one path. It only
// has to stop a cycle before the stack overflows; validate enforces MaxDepth.
const maxSteps = 8 * MaxDepth

// measure refuses a value that would keep the encoder going for ever. The
// budget stops one that reaches the same parts by very many paths.
func measure(v reflect.Value, steps int, budget *int) error {
	if !v.IsValid() {
		return nil
	}
	if info := infoOf(v.Type()); info.flat || info.custom {
		return nil
	}
	if steps++; steps > maxSteps {
		return fmt.Errorf("value is cyclic, or nested more than %d levels deep", MaxDepth)
	}
	if v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
		return measure(v.Elem(), steps, budget)
	}
	if *budget--; *budget < 0 {
		return errs.TooLarge
	}
	var err error
	switch v.Kind() {
	case reflect.Struct:
		for _, f := range sentFields(v.Type()) {
			if err = measure(v.Field(f.Index[0]), steps, budget); err != nil {
				break
			}
		}
	case reflect.Map:
		for entries := v.MapRange(); err == nil && entries.Next(); {
			if err = measure(entries.Key(), steps, budget); err == nil {
				err = measure(entries.Value(), steps, budget)
			}
		}
	case reflect.Slice, reflect.Array:
		for i := 0; err == nil && i < v.Len(); i++ {
			err = measure(v.Index(i), steps, budget)
		}
	}
	return err
}

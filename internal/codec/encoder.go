package codec

import (
	"encoding/binary"
	"fmt"
	"math"
	"reflect"
	"slices"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/errs"
)

// An encoder walks a value by its plan. A message is its parts, and then buf from start.
type encoder struct {
	buf   []byte
	parts [][]byte
	progress

	slots  slots
	packer *msgpack.Encoder
}

// progress is where the encoder is in one message.
type progress struct {
	start    int  // of the bytes in buf that are not yet in a part
	end      int  // where buf must stop, for the message to fit its limit
	pointers int  // the pointers and interfaces on the path to here
	inAny    bool // the receiver will not know this value's type
	inKey    bool // the bytes will be read back, so they must all be in buf
}

// maxPointers only has to stop a cycle before the stack overflows.
const maxPointers = 8 * MaxDepth

var errCyclic = fmt.Errorf("value is cyclic, or nested more than %d levels deep", MaxDepth)

const (
	exportCure = `export its fields, or give it MarshalBinary and UnmarshalBinary methods`
	skipCure   = `to leave a field out, tag it msgpack:"-"`
)

// appendScalar writes a number, a boolean or a short string, and reports false for anything else.
func appendScalar(out []byte, kind reflect.Kind, a address) ([]byte, bool) {
	switch kind {
	case reflect.Bool:
		return append(out, codeFalse+*as[uint8](a)), true
	case reflect.Int:
		return appendInt(out, int64(*as[int](a))), true
	case reflect.Uint:
		return appendUint(out, uint64(*as[uint](a))), true
	case reflect.Int8:
		return append(out, codeInt8, *as[uint8](a)), true
	case reflect.Uint8:
		return append(out, codeUint8, *as[uint8](a)), true
	case reflect.Int16:
		return append16(out, codeInt16, *as[uint16](a)), true
	case reflect.Uint16:
		return append16(out, codeUint16, *as[uint16](a)), true
	case reflect.Int32:
		return append32(out, codeInt32, *as[uint32](a)), true
	case reflect.Uint32:
		return append32(out, codeUint32, *as[uint32](a)), true
	case reflect.Float32:
		return append32(out, codeFloat, *as[uint32](a)), true
	case reflect.Int64:
		return append64(out, codeInt64, *as[uint64](a)), true
	case reflect.Uint64:
		return append64(out, codeUint64, *as[uint64](a)), true
	case reflect.Float64:
		return append64(out, codeDouble, *as[uint64](a)), true
	case reflect.String:
		if s := *as[string](a); len(s) < 32 {
			return append(append(out, codeFixedStrLow|byte(len(s))), s...), true
		}
	}
	return out, false
}

func (e *encoder) value(p *plan, a address, depth int) error {
	if out, ok := appendScalar(e.buf, p.kind, a); ok {
		e.buf = out
		return nil
	}
	switch p.kind {
	case reflect.String:
		return e.shareBlob(Text, bytesOf(*as[string](a)))
	case byteSlice:
		if b := *as[[]byte](a); b != nil {
			return e.shareBlob(Bytes, b)
		}
		return e.null()
	case byteArray:
		return e.copyBlob(Bytes, asSlice[byte](a, int(p.size)))
	case timestamp:
		e.buf = appendTimestamp(e.buf, *as[time.Time](a))
	case definedTime:
		if t := *as[time.Time](a); !t.IsZero() {
			e.buf = appendTimestamp(e.buf, t)
			return nil
		}
		return e.open(mapping, 0, depth) // which the first release can read too
	case reflect.Struct:
		return e.structure(p, a, depth)
	case reflect.Array:
		return e.elements(p.elem, a, p.typ.Len(), depth)
	case reflect.Slice:
		if first, n := a.elements(); !first.isNil() {
			return e.elements(p.elem, first, n, depth)
		}
		return e.null()
	case reflect.Map:
		return e.entries(p, a.pointer(p.typ).Elem(), depth)
	case reflect.Pointer:
		return e.follow(p.elem, *as[address](a), depth)
	case wrapper:
		return e.value(p.elem, a.plus(p.offset), depth)
	case reflect.Interface:
		return e.dynamic(p, a.pointer(p.typ).Elem().Elem(), depth)
	case errorText:
		return e.errorText(*as[error](a))
	case rawMessage, bigFloat, selfCoded:
		return e.marshal(p, a, depth)
	default:
		return fmt.Errorf("a value of type %v cannot be sent; use another type; %s", p.typ, skipCure)
	}
	return nil
}

func (e *encoder) null() error {
	e.buf = append(e.buf, codeNil)
	return nil
}

// room says why n more bytes do not fit. Scalars are written without asking, so the
// limit is passed by a little at most before this sees it.
func (e *encoder) room(n int) error {
	if n > e.end-len(e.buf) {
		return errs.TooLarge
	}
	return nil
}

func (e *encoder) copyBlob(form Form, b []byte) error {
	if err := e.room(len(b)); err != nil {
		return err
	}
	e.buf = append(appendBlobHeader(e.buf, form, len(b)), b...)
	return nil
}

// shareBlob is copyBlob for bytes that will stay as they are until the message is sent.
func (e *encoder) shareBlob(form Form, b []byte) error {
	if len(b) < large || e.inKey || e.room(len(b)) != nil {
		return e.copyBlob(form, b)
	}
	e.buf = appendBlobHeader(e.buf, form, len(b))
	e.parts = append(e.parts, e.buf[e.start:], b)
	e.start, e.end = len(e.buf), e.end-len(b)
	return nil
}

// open begins an array or a map of n members.
func (e *encoder) open(kind tokenKind, n, depth int) error {
	if depth == MaxDepth {
		return errCyclic
	}
	e.buf = appendCount(e.buf, kind, n)
	return e.room(n)
}

func (e *encoder) follow(p *plan, a address, depth int) error {
	if a.isNil() {
		return e.null()
	}
	if e.pointers == maxPointers {
		return errCyclic
	}
	e.pointers++
	err := e.value(p, a, depth)
	e.pointers--
	return err
}

func (e *encoder) elements(elem *plan, first address, n, depth int) error {
	if err := e.open(array, n, depth); err != nil {
		return err
	}
	switch elem.kind {
	case reflect.Float32:
		return e.floats32(asSlice[float32](first, n))
	case reflect.Float64:
		return e.floats64(asSlice[float64](first, n))
	}
	for i := range n {
		if err := e.value(elem, first.plus(uintptr(i)*elem.size), depth+1); err != nil {
			return inElement(i, err)
		}
		if err := e.room(0); err != nil {
			return err
		}
	}
	return nil
}

// extend adds n values of the given size to the message, and returns their bytes.
func (e *encoder) extend(n, size int) ([]byte, error) {
	if n > (e.end-len(e.buf))/size {
		return nil, errs.TooLarge
	}
	from := len(e.buf)
	e.buf = slices.Grow(e.buf, n*size)[:from+n*size]
	return e.buf[from:], nil
}

// Vectors of floats are common and long, so each size has a loop of its own.
func (e *encoder) floats32(values []float32) error {
	out, err := e.extend(len(values), 5)
	if err != nil {
		return err
	}
	from := inBlocks[[4]float32](values)
	to := inBlocks[[20]byte](out)[:len(from)]
	for i := range from {
		o, v := &to[i], &from[i]
		o[0], o[5], o[10], o[15] = codeFloat, codeFloat, codeFloat, codeFloat
		binary.BigEndian.PutUint32(o[1:], math.Float32bits(v[0]))
		binary.BigEndian.PutUint32(o[6:], math.Float32bits(v[1]))
		binary.BigEndian.PutUint32(o[11:], math.Float32bits(v[2]))
		binary.BigEndian.PutUint32(o[16:], math.Float32bits(v[3]))
	}
	for i := 4 * len(from); i < len(values); i++ {
		append32(out[5*i:5*i], codeFloat, math.Float32bits(values[i]))
	}
	return nil
}

func (e *encoder) floats64(values []float64) error {
	out, err := e.extend(len(values), 9)
	for i := 0; i < len(values) && len(out) >= 9; i, out = i+1, out[9:] {
		out[0] = codeDouble
		binary.BigEndian.PutUint64(out[1:9], math.Float64bits(values[i]))
	}
	return err
}

func (e *encoder) structure(p *plan, a address, depth int) error {
	if !p.exports || len(p.unsent) > 0 {
		if err := p.checkUnsent(a); err != nil {
			return err
		}
	}
	fields, kind := p.fields, mapping
	if p.asArray {
		kind = array
	}
	if p.omits {
		fields = make([]*field, 0, 32)
		for _, f := range p.fields {
			if !f.isOmitted(a) {
				fields = append(fields, f)
			}
		}
	}
	if err := e.open(kind, len(fields), depth); err != nil {
		return err
	}
	for len(fields) > 0 {
		f, done := fields[0], 0
		if f.class != unusual && !p.asArray {
			e.buf, done = appendUsual(e.buf, fields, a)
		}
		if fields = fields[max(done, 1):]; done > 0 {
			continue
		}
		if !p.asArray {
			e.buf = append(e.buf, f.key...)
		}
		if at := f.find(a); at.isNil() {
			e.buf = append(e.buf, codeNil)
		} else if err := e.value(f.plan, at, depth+1); err != nil {
			return inField(f, err)
		}
	}
	return nil
}

// checkUnsent refuses a struct that holds something which has no place in a message.
func (p *plan) checkUnsent(a address) error {
	if !p.exports && holdsData(a.pointer(p.typ).Elem()) {
		return exportsNothing(p.typ)
	}
	for _, f := range p.unsent {
		if at := f.find(a); at.isNil() || !holdsData(at.pointer(f.typ).Elem()) {
			continue
		}
		if f.name == "" {
			return inField(f, exportsNothing(f.typ))
		}
		return inField(f, fmt.Errorf("another field has the name %q, so this one would be lost; rename it with a msgpack tag", f.name))
	}
	return nil
}

func exportsNothing(t reflect.Type) error {
	return fmt.Errorf("%v exports no field, so it would arrive empty; %s, or send another type; %s", t, exportCure, skipCure)
}

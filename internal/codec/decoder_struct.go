package codec

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"reflect"
)

// namedFields expects the fields in the order that the encoder writes them, and
// looks a name up only if another comes.
func (d *decoder) namedFields(p *plan, a address, n uint64, depth int) error {
	expected := p.fields
	if p.repeats && n != uint64(len(p.fields)) {
		expected = nil
	}
	for ; n > 0; n-- {
		done := d.usualFields(expected[:min(uint64(len(expected)), n)], a)
		if expected, n = expected[done:], n-uint64(done); n == 0 {
			break
		}
		var f *field
		if len(expected) > 0 && bytes.HasPrefix(d.in[d.pos:], bytesOf(expected[0].key)) {
			f, expected = expected[0], expected[1:]
			d.pos += len(f.key)
		} else if t, err := d.next(); err != nil || t.kind != blob && t.kind != null {
			return cmp.Or(err, fmt.Errorf("%v cannot name a field of %v", t.kind, p.typ))
		} else if f = p.byName[string(d.body(t))]; f == nil {
			name := d.body(t)
			if err := d.skip(depth, onlyTimestamps); err != nil {
				return inEntry(reflect.ValueOf(string(name)), err)
			}
			continue
		}
		if err := d.field(f, a, depth); err != nil {
			return err
		}
	}
	return nil
}

// usualFields decodes the first of the fields, for as long as they are scalars that come in
// order and in the form that the encoder gives them. It returns how many those are.
//
// It looks at each through a window, so that it needs no other check of bounds. The window may
// reach into the input's spare capacity, but nothing that is found there is used.
func (d *decoder) usualFields(fields []*field, a address) int {
	for i, f := range fields {
		if f.usual == reflect.Invalid || cap(d.in)-d.pos < windowSize {
			return i
		}
		w, at, left := (*[windowSize]byte)(d.in[d.pos:d.pos+windowSize]), len(f.key)%(2*shortKey), len(d.in)-d.pos
		if (binary.LittleEndian.Uint64(w[:])^f.keyWords[0])&f.keyMask[0]|(binary.LittleEndian.Uint64(w[8:])^f.keyWords[1])&f.keyMask[1] != 0 {
			return i
		}
		code, to := w[at], a.plus(f.offset)
		size, bits := at+1+int(formats[code].width), binary.BigEndian.Uint64(w[at+1:at+9])
		switch kind := f.usual; {
		case size > left:
			return i
		case kind == reflect.Uint64 && code == f.code:
			*as[uint64](to) = bits
		case kind == reflect.String && code&^codeFixedStrMask == codeFixedStrLow && size+int(code&codeFixedStrMask) <= left:
			size += int(code & codeFixedStrMask)
			*as[string](to) = string(w[at+1 : size])
		case kind == reflect.Uint32 && code == f.code:
			*as[uint32](to) = uint32(bits >> 32)
		case kind == reflect.Uint && code <= codePosFixedNumHigh:
			*as[uint](to) = uint(code)
		case kind == reflect.Uint && (code == codeUint8 || code == codeUint16 || code == codeUint32 && int64(bits) >= 0): // which fits any int
			*as[uint](to) = uint(bits >> (64 - 8*formats[code].width))
		case kind == reflect.Bool && code|1 == codeTrue:
			*as[bool](to) = code == codeTrue
		default:
			return i
		}
		d.pos += size
	}
	return len(fields)
}

// windowSize holds a short key and a short string.
const windowSize = 64

// usualForms says, for each kind that usualFields knows, which kind has the same bits and
// what code comes before them.
var usualForms = map[reflect.Kind]usualForm{
	reflect.Int32: {reflect.Uint32, codeInt32}, reflect.Uint32: {reflect.Uint32, codeUint32}, reflect.Float32: {reflect.Uint32, codeFloat},
	reflect.Int64: {reflect.Uint64, codeInt64}, reflect.Uint64: {reflect.Uint64, codeUint64}, reflect.Float64: {reflect.Uint64, codeDouble},
	reflect.Int: {usual: reflect.Uint}, reflect.Uint: {usual: reflect.Uint}, reflect.Bool: {usual: reflect.Bool}, reflect.String: {usual: reflect.String},
}

type usualForm struct {
	usual reflect.Kind
	code  byte
}

func (d *decoder) orderedFields(p *plan, a address, n uint64, depth int) error {
	if n != 0 && n != uint64(len(p.fields)) {
		return fmt.Errorf("an array of %d does not fit the %d fields of %v", n, len(p.fields), p.typ)
	}
	for _, f := range p.fields[:n] {
		if err := d.field(f, a, depth); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) field(f *field, a address, depth int) error {
	if len(f.through) == 0 {
		a = a.plus(f.offset)
	} else if (f.nilIsAbsent || f.typ == timeType) && d.skipNil() {
		return nil
	} else {
		a = f.reach(a)
	}
	if err := d.value(f.plan, a, depth); err != nil {
		return inField(f, err)
	}
	return nil
}

// isEarlierForm reports whether the next value was written by the marshaler that
// the struct has from an embedded field.
func (d *decoder) isEarlierForm(p *plan, depth int) bool {
	if p.encodes.writesBytes() {
		return d.peek() == blob
	}
	r := d.reader
	t, err := r.next()
	if err != nil || t.kind != mapping || p.marker == "" {
		return t.kind != mapping
	}
	for range t.n {
		key, err := r.next()
		if err != nil || key.kind != blob {
			break
		}
		if string(r.body(key)) == p.marker {
			return false
		}
		if r.skip(depth, anyExtension) != nil {
			break
		}
	}
	return true
}

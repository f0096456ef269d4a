package codec

import (
	"encoding/binary"
	"reflect"
	"slices"
)

// Most fields are numbers, booleans or short strings with short names. A call for each of those
// would be most of the cost of a small struct, so this file moves a run of them in one loop. It
// works on each field through a window, so that it needs no other check of bounds.

const (
	prefixSize = 16 // the most that a usual field's key and code may take
	longString = 32 // the first length that is too long for msgpack's fixstr
	windowSize = 64 // room for a prefix and a fixstr
	flatFields = 15 // the most that msgpack's fixmap holds
)

type window [windowSize]byte

// A class says how a usual field's value is written.
type class uint8

const (
	unusual class = iota
	bits64        // always the same code, and then the value's bits
	bits32
	packedInt // an int or a uint, in as few bytes as hold it
	flag
	text
)

// A usualForm is how a field comes from our own encoder. Its prefix is its key, and its code
// too if that never changes.
type usualForm struct {
	prefix, mask [2]uint64
	prefixLength uint8
	class        class
}

var fixedCodes = map[reflect.Kind]byte{
	reflect.Int32: codeInt32, reflect.Uint32: codeUint32, reflect.Float32: codeFloat,
	reflect.Int64: codeInt64, reflect.Uint64: codeUint64, reflect.Float64: codeDouble,
}

func usualFormOf(key string, kind reflect.Kind) (u usualForm) {
	prefix := []byte(key)
	switch kind {
	case reflect.Int64, reflect.Uint64, reflect.Float64:
		u.class, prefix = bits64, append(prefix, fixedCodes[kind])
	case reflect.Int32, reflect.Uint32, reflect.Float32:
		u.class, prefix = bits32, append(prefix, fixedCodes[kind])
	case reflect.Int, reflect.Uint:
		u.class = packedInt
	case reflect.Bool:
		u.class = flag
	case reflect.String:
		u.class = text
	}
	if u.class == unusual || len(prefix) > prefixSize {
		return usualForm{}
	}
	for i, b := range prefix {
		u.prefix[i/8] |= uint64(b) << (i % 8 * 8)
		u.mask[i/8] |= 0xff << (i % 8 * 8)
	}
	u.prefixLength = uint8(len(prefix))
	return u
}

// afterPrefix returns where the prefix ends, in a way that shows the compiler how small that is.
func (u *usualForm) afterPrefix() int { return int(u.prefixLength) % (2 * prefixSize) }

// appendUsual writes the first of the fields, for as long as they are usual, and returns how
// many those are.
func appendUsual(out []byte, fields []*field, a address) ([]byte, int) {
	fields = fields[:min(len(fields), flatFields)]
	out = slices.Grow(out, len(fields)*windowSize)
	end := len(out)
	for i, f := range fields {
		w, at, from := (*window)(out[end:end+windowSize]), f.afterPrefix(), a.plus(f.offset)
		binary.LittleEndian.PutUint64(w[:], f.prefix[0])
		binary.LittleEndian.PutUint64(w[8:], f.prefix[1])
		switch {
		case f.class == bits64:
			binary.BigEndian.PutUint64(w[at:at+8], *as[uint64](from))
			end += at + 8
		case f.class == bits32:
			binary.BigEndian.PutUint32(w[at:at+4], *as[uint32](from))
			end += at + 4
		case f.class == text && len(*as[string](from)) < longString:
			s := *as[string](from)
			w[at] = codeFixedStrLow | byte(len(s))
			end += at + 1 + copy(w[at+1:at+longString], s)
		case f.class == packedInt || f.class == flag:
			written, _ := appendScalar(w[:at], f.plan.kind, from)
			end += len(written)
		default:
			return out[:end], i
		}
	}
	return out[:end], len(fields)
}

// flatStruct is message for a flat struct that fits and whose strings are short, and else
// reports false. Unlike message it needs no slot, since a does not escape.
func (e *encoder) flatStruct(m *Message, p *plan, a address, limit int) bool {
	start := len(e.buf)
	out, n := appendUsual(append(e.buf, codeFixedMapLow|byte(len(p.fields))), p.fields, a)
	if n < len(p.fields) || len(out)-start > limit {
		return false
	}
	e.buf, m.Data = out, out[start:len(out):len(out)]
	return true
}

// usualFields decodes the first of the fields, for as long as they come in order and in their
// usual forms. It returns how many those are, and how many bytes they take. If only all will do
// and some are missing, it saves allocating the strings, and returns 0.
//
// A window may reach into the input's spare capacity, but nothing that is found there is used.
func usualFields(in []byte, fields []*field, a address, onlyAll bool) (n, pos int) {
	var found [flatFields + 1]foundString
	strings := uint(0)
run:
	for _, f := range fields[:min(len(fields), flatFields)] {
		if cap(in)-pos < windowSize {
			break
		}
		w, at := (*window)(in[pos:pos+windowSize]), f.afterPrefix()
		if (binary.LittleEndian.Uint64(w[:])^f.prefix[0])&f.mask[0]|(binary.LittleEndian.Uint64(w[8:])^f.prefix[1])&f.mask[1] != 0 {
			break
		}
		switch next := pos + at; {
		case f.class == bits64 && next+8 <= len(in):
			*as[uint64](a.plus(f.offset)), pos = binary.BigEndian.Uint64(w[at:at+8]), next+8
		case f.class == bits32 && next+4 <= len(in):
			*as[uint32](a.plus(f.offset)), pos = binary.BigEndian.Uint32(w[at:at+4]), next+4
		case f.class == text && w[at]-codeFixedStrLow < longString && next+int(w[at]-codeFixedStrLow) < len(in):
			pos = next + 1 + int(w[at]-codeFixedStrLow)
			found[strings%uint(len(found))] = foundString{uint16(n), uint16(next + 1), uint16(pos)}
			strings++
		case f.class == packedInt && w[at] <= codePosFixedNumHigh && next < len(in):
			*as[uint](a.plus(f.offset)), pos = uint(w[at]), next+1
		case f.class == packedInt && fitsAnyInt(w[at], w[at+1]) && next+int(formats[w[at]].width) < len(in):
			width := formats[w[at]].width
			*as[uint](a.plus(f.offset)), pos = uint(binary.BigEndian.Uint32(w[at+1:at+5])>>(32-8*width)), next+1+int(width)
		case f.class == flag && w[at]|1 == codeTrue && next < len(in):
			*as[bool](a.plus(f.offset)), pos = w[at] == codeTrue, next+1
		default:
			break run
		}
		n++
	}
	if onlyAll && n < len(fields) {
		return 0, 0
	}
	if strings > 0 { // they share one allocation, with what lies between them
		start := found[0].start
		all := string(in[start:found[strings-1].end])
		for _, s := range found[:strings] {
			*as[string](a.plus(fields[s.field].offset)) = all[s.start-start : s.end-start]
		}
	}
	return n, pos
}

// A foundString says where in the input a field's text lies.
type foundString struct{ field, start, end uint16 }

// fitsAnyInt reports whether the integer that begins with these bytes has a width of its own, is not
// negative, and fits in 32 bits with a sign.
func fitsAnyInt(code, first byte) bool {
	return code == codeUint8 || code == codeUint16 || code == codeUint32 && first < 0x80
}

// decodeFlat fills a flat struct from a message that comes just as the encoder writes it, and
// else reports false. Unlike a decoder it needs no slot, since a does not escape.
func (p *plan) decodeFlat(in []byte, a address) bool {
	if len(in) == 0 || in[0] != codeFixedMapLow|byte(len(p.fields)) {
		return false
	}
	if cap(in)-len(in) < windowSize && len(in) <= 3*windowSize { // the last windows would not fit
		in = append(make([]byte, 0, 4*windowSize), in...)
	}
	n, size := usualFields(in[1:], p.fields, a, true)
	return n == len(p.fields) && 1+size == len(in)
}

// A Flat decodes the usual message of a flat struct from where it lies. It runs none of the user's
// code, so it may be used under a guard.
type Flat[T any] struct{ plan *plan }

// FlatOf returns the Flat for T. If T is not a flat struct, that decodes nothing.
func FlatOf[T any]() Flat[T] {
	if p := planOf(reflect.TypeFor[T]()); p.kind == reflect.Struct && p.flat {
		return Flat[T]{p}
	}
	return Flat[T]{}
}

// Applies reports whether T is a flat struct.
func (f Flat[T]) Applies() bool { return f.plan != nil }

// Decode sets *into, and keeps no reference to data. If it reports false, the message needs a
// Landing. Unless data is empty, *into may have changed all the same.
func (f Flat[T]) Decode(form Form, data []byte, into *T) bool {
	if !f.Applies() || form != Packed || len(data) == 0 {
		return false
	}
	*into = *new(T)
	return f.plan.decodeFlat(data, addressOf(into))
}

package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"
)

type tokenKind uint8

const (
	invalid   tokenKind = iota
	null                // nil
	boolean             // n is 0 or 1
	float               // the bits of a float32 or a float64, in n
	natural             // an integer from 0 up, in n
	negative            // an integer below 0, as the bits of n
	blob                // bin or str, with a body of n bytes
	extension           // a body of n bytes: its type, and then its data
	array               // n values follow
	mapping             // n pairs follow
)

var tokenNames = [...]string{"nothing", "nil", "a boolean", "a float", "an integer", "an integer", "a string or bytes", "an extension", "an array", "a map"}

func (k tokenKind) String() string { return tokenNames[k] }

// A token is the head of one msgpack value.
type token struct {
	code byte
	kind tokenKind
	n    uint64
}

func (t token) isBytes() bool { return t.code >= codeBin8 && t.code <= codeBin32 }

// A format says what a value's first byte means.
type format struct {
	kind  tokenKind
	width uint8 // of the number that follows
	n     int8  // the number, if none follows
}

var formats = func() (all [256]format) {
	for c := range all {
		all[c] = formatOf(byte(c))
	}
	return all
}()

func formatOf(c byte) format {
	switch {
	case c <= codePosFixedNumHigh:
		return format{natural, 0, int8(c)}
	case c >= codeNegFixedNumLow:
		return format{negative, 0, int8(c)}
	case c <= codeFixedMapHigh:
		return format{mapping, 0, int8(c & codeFixedMapMask)}
	case c <= codeFixedArrayHigh:
		return format{array, 0, int8(c & codeFixedArrayMask)}
	case c <= codeFixedStrHigh:
		return format{blob, 0, int8(c & codeFixedStrMask)}
	case c == codeNil:
		return format{null, 0, 0}
	case c < codeFalse:
		return format{}
	case c <= codeTrue:
		return format{boolean, 0, int8(c - codeFalse)}
	case c <= codeBin32:
		return format{blob, 1 << (c - codeBin8), 0}
	case c <= codeExt32:
		return format{extension, 1 << (c - codeExt8), 0}
	case c <= codeDouble:
		return format{float, 4 << (c - codeFloat), 0}
	case c <= codeUint64:
		return format{natural, 1 << (c - codeUint8), 0}
	case c <= codeInt64:
		return format{negative, 1 << (c - codeInt8), 0}
	case c <= codeFixExt16:
		return format{extension, 0, 1 << (c - codeFixExt1)}
	case c <= codeStr32:
		return format{blob, 1 << (c - codeStr8), 0}
	case c <= codeArray32:
		return format{array, 2 << (c - codeArray16), 0}
	}
	return format{mapping, 2 << (c - codeMap16), 0}
}

var errCutShort = errors.New("msgpack value is cut short")

// A reader splits its input into tokens.
type reader struct {
	in  []byte
	pos int
}

// next reads one token, and its body if it has one. Every length in the token has
// been checked against the input.
func (r *reader) next() (token, error) {
	rest := r.in[r.pos:]
	if len(rest) == 0 {
		return token{}, errCutShort
	}
	f := formats[rest[0]]
	t, size := token{rest[0], f.kind, uint64(f.n)}, 1+int(f.width)
	if len(rest) < size {
		return t, errCutShort
	}
	switch f.width {
	case 1:
		t.n = uint64(rest[1])
	case 2:
		t.n = uint64(binary.BigEndian.Uint16(rest[1:]))
	case 4:
		t.n = uint64(binary.BigEndian.Uint32(rest[1:]))
	case 8:
		t.n = binary.BigEndian.Uint64(rest[1:])
	}
	r.pos += size
	switch {
	case t.kind == invalid:
		return t, fmt.Errorf("byte %#x is not msgpack", t.code)
	case t.kind == negative && f.width > 0:
		unused := 64 - 8*f.width
		if t.n = uint64(int64(t.n<<unused) >> unused); int64(t.n) >= 0 {
			t.kind = natural
		}
	case t.kind >= blob:
		if t.kind == extension {
			t.n++
		}
		if t.n > uint64(len(rest)-size) {
			return t, fmt.Errorf("%w: a length of %d with %d bytes left", errCutShort, t.n, len(rest)-size)
		}
		if t.kind <= extension {
			r.pos += int(t.n)
		}
	}
	return t, nil
}

// body returns the body of the token that was just read.
func (r *reader) body(t token) []byte { return r.in[r.pos-int(t.n) : r.pos : r.pos] }

// peek returns the kind of the next token, without checking it.
func (r *reader) peek() tokenKind {
	if r.pos == len(r.in) {
		return invalid
	}
	return formats[r.in[r.pos]].kind
}

// skipNil reads the next token if it is nil.
func (r *reader) skipNil() bool {
	isNil := r.peek() == null
	if isNil {
		r.pos++
	}
	return isNil
}

// end says why the input is not used up.
func (r *reader) end() error {
	if left := len(r.in) - r.pos; left > 0 {
		return fmt.Errorf("%d bytes follow the msgpack value", left)
	}
	return nil
}

const (
	timestampType = 0xff
	longTimestamp = 12
	secondsBits   = 34 // in the form of 8 bytes
)

// parseTimestamp reads the body of an extension.
func parseTimestamp(body []byte) (time.Time, error) {
	var seconds, nanoseconds uint64
	switch kind, data := body[0], body[1:]; {
	case kind != timestampType:
		return time.Time{}, fmt.Errorf("msgpack extension type %d is not supported", int8(kind))
	case len(data) == 4:
		seconds = uint64(binary.BigEndian.Uint32(data))
	case len(data) == 8:
		both := binary.BigEndian.Uint64(data)
		seconds, nanoseconds = both&(1<<secondsBits-1), both>>secondsBits
	case len(data) == longTimestamp:
		seconds, nanoseconds = binary.BigEndian.Uint64(data[4:]), uint64(binary.BigEndian.Uint32(data))
	default:
		return time.Time{}, fmt.Errorf("timestamp has %d bytes", len(data))
	}
	// This also keeps the first byte of the long form from looking like a map.
	if nanoseconds >= uint64(time.Second) {
		return time.Time{}, fmt.Errorf("timestamp has %d nanoseconds", nanoseconds)
	}
	if t := time.Unix(int64(seconds), int64(nanoseconds)); !t.IsZero() {
		return t, nil
	}
	return time.Time{}, nil
}

// The rest of this file writes tokens, each in the form that package msgpack chooses.

func appendTimestamp(out []byte, t time.Time) []byte {
	seconds := uint64(t.Unix())
	both := uint64(t.Nanosecond())<<secondsBits | seconds
	switch {
	case seconds>>secondsBits != 0:
		return appendLongTimestamp(out, t)
	case both <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(out, codeFixExt4, timestampType), uint32(both))
	}
	return binary.BigEndian.AppendUint64(append(out, codeFixExt8, timestampType), both)
}

func appendLongTimestamp(out []byte, t time.Time) []byte {
	out = binary.BigEndian.AppendUint32(append(out, codeExt8, longTimestamp, timestampType), uint32(t.Nanosecond()))
	return binary.BigEndian.AppendUint64(out, uint64(t.Unix()))
}

func append16(out []byte, code byte, n uint16) []byte { return append(out, code, byte(n>>8), byte(n)) }

func append32(out []byte, code byte, n uint32) []byte {
	return binary.BigEndian.AppendUint32(append(out, code), n)
}

func append64(out []byte, code byte, n uint64) []byte {
	return binary.BigEndian.AppendUint64(append(out, code), n)
}

// appendSized writes n in as few bytes as hold it, from one up. Code8 is the code
// for one byte, and those for 2, 4 and 8 follow it.
func appendSized(out []byte, code8 byte, n uint64) []byte {
	switch {
	case n <= math.MaxUint8:
		return append(out, code8, byte(n))
	case n <= math.MaxUint16:
		return append16(out, code8+1, uint16(n))
	case n <= math.MaxUint32:
		return append32(out, code8+2, uint32(n))
	}
	return append64(out, code8+3, n)
}

func appendUint(out []byte, n uint64) []byte {
	if n <= math.MaxInt8 {
		return append(out, byte(n))
	}
	return appendSized(out, codeUint8, n)
}

func appendInt(out []byte, n int64) []byte {
	switch {
	case n >= 0:
		return appendUint(out, uint64(n))
	case n >= -32:
		return append(out, byte(n))
	case n >= math.MinInt8:
		return append(out, codeInt8, byte(n))
	case n >= math.MinInt16:
		return append16(out, codeInt16, uint16(n))
	case n >= math.MinInt32:
		return append32(out, codeInt32, uint32(n))
	}
	return append64(out, codeInt64, uint64(n))
}

// appendBlobHeader begins a str if the form is Text, and else a bin.
func appendBlobHeader(out []byte, form Form, n int) []byte {
	switch {
	case form != Text:
		return appendSized(out, codeBin8, uint64(n))
	case n < 32:
		return append(out, codeFixedStrLow|byte(n))
	}
	return appendSized(out, codeStr8, uint64(n))
}

// appendCount begins an array or a map.
func appendCount(out []byte, kind tokenKind, n int) []byte {
	short, code16 := codeFixedArrayLow, codeArray16
	if kind == mapping {
		short, code16 = codeFixedMapLow, codeMap16
	}
	switch {
	case n < 16:
		return append(out, short|byte(n))
	case n <= math.MaxUint16:
		return append16(out, code16, uint16(n))
	}
	return append32(out, code16+1, uint32(n))
}

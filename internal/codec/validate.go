package codec

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

var errTooDeep = fmt.Errorf("value is nested more than %d levels deep", MaxDepth)

// A validator walks a value and allocates nothing that its input could inflate.
type validator struct {
	input        []byte
	anyExtension bool // the value will not be decoded

	// The decoder reads a map from inside an extension, and the short forms of a
	// timestamp can look like a huge one. So they are rewritten to the long form.
	rewritten []byte
	copied    int // how much of input rewritten covers
}

// validate checks that in is exactly one value that fits the shape, and returns
// it in a form that is safe to decode.
func validate(in []byte, s *shape, anyExtension bool) ([]byte, error) {
	v := validator{input: in, anyExtension: anyExtension}
	_, rest, err := v.value(in, s, 0)
	switch {
	case err != nil:
		return nil, err
	case len(rest) > 0:
		return nil, fmt.Errorf("%d bytes follow the msgpack value", len(rest))
	case v.rewritten != nil:
		return append(v.rewritten, in[v.copied:]...), nil
	}
	return in, nil
}

func (v *validator) value(in []byte, s *shape, depth int) (t token, rest []byte, err error) {
	if t, rest, err = next(in); err != nil {
		return t, nil, err
	}
	switch t.kind {
	case natural, negative:
		err = s.checkInteger(t)
	case extension:
		err = v.extension(t, len(v.input)-len(in), len(v.input)-len(rest))
	case array, mapping:
		if depth == MaxDepth {
			return t, nil, errTooDeep
		}
		for i := uint64(0); i < t.n && err == nil; i++ {
			var key token
			if t.kind == mapping {
				if key, rest, err = v.value(rest, s.keyShape(), depth+1); err != nil {
					break
				}
			}
			_, rest, err = v.value(rest, s.member(t.kind, i, key), depth+1)
		}
	}
	return t, rest, err
}

const (
	timestampType = 0xff
	longTimestamp = 12
)

func (v *validator) extension(t token, from, to int) error {
	if v.anyExtension {
		return nil
	}
	var seconds, nanoseconds uint64
	switch kind, data := t.body[0], t.body[1:]; {
	case kind != timestampType:
		return fmt.Errorf("msgpack extension type %d is not supported", int8(kind))
	case len(data) == 4:
		seconds = uint64(binary.BigEndian.Uint32(data))
	case len(data) == 8:
		both := binary.BigEndian.Uint64(data)
		seconds, nanoseconds = both&(1<<34-1), both>>34
	case len(data) == longTimestamp:
		seconds, nanoseconds = binary.BigEndian.Uint64(data[4:]), uint64(binary.BigEndian.Uint32(data))
	default:
		return fmt.Errorf("timestamp has %d bytes", len(data))
	}
	// This also keeps the first byte of the long form from looking like a map.
	if nanoseconds >= uint64(time.Second) {
		return fmt.Errorf("timestamp has %d nanoseconds", nanoseconds)
	}
	out := append(v.rewritten, v.input[v.copied:from]...)
	out = append(out, msgpcode.Ext8, longTimestamp, timestampType)
	out = binary.BigEndian.AppendUint32(out, uint32(nanoseconds))
	v.rewritten, v.copied = binary.BigEndian.AppendUint64(out, seconds), to
	return nil
}

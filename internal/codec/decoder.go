package codec

import (
	"encoding/binary"
	"fmt"
	"math"
	"reflect"
	"time"
)

// A decoder checks a message and fills a zero value from it, by the value's plan.
type decoder struct {
	reader
	// credit is the memory that may still be taken for elements that a length has
	// promised, and that have not yet been read.
	credit int64
	owned  bool // the input is the decoder's to give away
	shared bool // and part of it now belongs to the value

	slots slots
}

func (d *decoder) begin(in []byte, owned bool) {
	d.in, d.pos, d.credit, d.owned, d.shared = in, 0, 8*int64(len(in))+4096, owned, false
}

// finish keeps the input's memory for the next message, if that is free to use.
func (d *decoder) finish() {
	if d.shared || cap(d.in) > keepScratch {
		d.in = nil
	}
}

// share gives part of the input away, unless that would keep much more memory alive.
func (d *decoder) share(part []byte) bool {
	ok := len(part) >= large && d.owned && len(part) >= cap(d.in)/16
	d.shared = d.shared || ok
	return ok
}

func (d *decoder) keepBytes(part []byte) []byte {
	if d.share(part) {
		return part
	}
	return append([]byte{}, part...)
}

func (d *decoder) keepString(part []byte) string {
	if d.share(part) {
		return stringOf(part)
	}
	return string(part)
}

// afford returns for how many of n promised elements memory may be taken now.
func (d *decoder) afford(n uint64, size uintptr) int {
	if size > 0 && int64(n)*int64(min(size, math.MaxInt32)) > d.credit {
		n = uint64(d.credit / int64(size))
	}
	d.credit -= int64(n) * int64(size)
	return int(n)
}

func misfit(t token, p *plan) error { return fmt.Errorf("%v does not fit %v", t.kind, p.typ) }

func (d *decoder) value(p *plan, a address, depth int) error {
	switch p.kind {
	case reflect.Pointer:
		return d.pointer(p, a, depth)
	case reflect.Interface, errorText:
		return d.dynamic(p, a, depth)
	case wrapper:
		return d.value(p.elem, a.plus(p.offset), depth)
	case rawMessage, bigFloat, selfCoded:
		return d.unmarshal(p, a, depth)
	case reflect.Struct:
		if p.earlierForm != nil && d.isEarlierForm(p, depth) {
			return d.value(p.earlierForm, a, depth)
		}
	}
	t, err := d.next()
	switch {
	case err != nil:
		return err
	case t.kind == natural, t.kind == negative:
		return setInteger(p, a, t)
	case t.kind == blob:
		return d.blob(p, a, t, depth)
	case t.kind == null && p.kind != timestamp:
	case t.kind == boolean && p.kind == reflect.Bool:
		*as[bool](a) = t.n != 0
	case t.code == codeFloat && p.kind == reflect.Float32:
		*as[uint32](a) = uint32(t.n)
	case t.code == codeFloat && p.kind == reflect.Float64:
		*as[float64](a) = float64(math.Float32frombits(uint32(t.n)))
	case t.code == codeDouble && p.kind == reflect.Float64:
		*as[uint64](a) = t.n
	case t.kind == extension && (p.kind == timestamp || p.kind == definedTime):
		*as[time.Time](a), err = parseTimestamp(d.body(t))
	case t.kind < array:
		return misfit(t, p)
	case depth == MaxDepth:
		return errTooDeep
	default:
		return d.container(p, a, t, depth+1)
	}
	return err
}

func setInteger(p *plan, a address, t token) error {
	fits, unused := false, 64-8*min(p.size, 8)
	switch p.kind {
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		fits = int64(t.n)<<unused>>unused == int64(t.n) && (t.kind == negative || int64(t.n) >= 0)
	case reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		fits = t.n<<unused>>unused == t.n && t.kind == natural
	case reflect.Float32:
		*as[float32](a) = toFloat[float32](t)
		return nil
	case reflect.Float64:
		*as[float64](a) = toFloat[float64](t)
		return nil
	}
	switch {
	case !fits && t.kind == negative:
		return fmt.Errorf("%d does not fit %v", int64(t.n), p.typ)
	case !fits:
		return fmt.Errorf("%d does not fit %v", t.n, p.typ)
	case p.size == 8:
		*as[uint64](a) = t.n
	case p.size == 4:
		*as[uint32](a) = uint32(t.n)
	case p.size == 2:
		*as[uint16](a) = uint16(t.n)
	default:
		*as[uint8](a) = uint8(t.n)
	}
	return nil
}

func toFloat[F float32 | float64](t token) F {
	if t.kind == negative {
		return F(int64(t.n))
	}
	return F(t.n)
}

func (d *decoder) blob(p *plan, a address, t token, depth int) (err error) {
	switch body := d.body(t); {
	case p.kind == reflect.String:
		*as[string](a) = d.keepString(body)
	case p.kind == byteSlice:
		*as[[]byte](a) = d.keepBytes(body)
	case p.kind == byteArray && len(body) > int(p.size):
		return fmt.Errorf("%d bytes do not fit %v", len(body), p.typ)
	case p.kind == byteArray:
		copy(asSlice[byte](a, int(p.size)), body)
	case p.kind == timestamp && depth == 0 && !t.isBytes(): // package msgpack takes this for a whole message
		*as[time.Time](a), err = time.Parse(time.RFC3339Nano, string(body))
	default:
		return misfit(t, p)
	}
	return err
}

func (d *decoder) pointer(p *plan, a address, depth int) error {
	if d.skipNil() {
		return nil
	}
	if p.target().kind == reflect.Pointer {
		return fmt.Errorf("nothing but nil fits %v", p.typ)
	}
	target := as[address](a)
	*target = addressIn(reflect.New(p.elem.typ))
	return d.value(p.elem, *target, depth)
}

// container decodes the members of an array or a map, which lie at the given depth.
func (d *decoder) container(p *plan, a address, t token, depth int) (err error) {
	switch {
	case p.kind == reflect.Struct && t.kind == mapping:
		return d.namedFields(p, a, t.n, depth)
	case p.kind == reflect.Struct:
		return d.orderedFields(p, a, t.n, depth)
	case p.kind == reflect.Map && t.kind == mapping:
		return d.entries(p, a.pointer(p.typ).Elem(), t.n, depth)
	case p.kind == reflect.Slice && t.kind == array:
		return d.slice(p, a, t.n, depth)
	case p.kind == reflect.Array && t.kind == array && t.n > uint64(p.typ.Len()):
		return fmt.Errorf("%d elements do not fit %v", t.n, p.typ)
	case p.kind == reflect.Array && t.kind == array:
		return d.elements(p.elem, a, 0, int(t.n), depth)
	case p.kind == definedTime && (t.kind == mapping || t.n == 0): // the first release took it for a struct with no fields
		return d.namedFields(p, a, t.n, depth)
	case p.kind == timestamp && depth == 1 && t.code == codeFixedArrayLow|2: // msgpack's old form, for a whole message
		var parts [2]int64
		err = d.elements(planOf(reflect.TypeFor[int64]()), addressOf(&parts), 0, len(parts), depth)
		*as[time.Time](a) = time.Unix(parts[0], parts[1])
		return err
	}
	return misfit(t, p)
}

// slice grows as its elements prove to be there, if it cannot afford them all at once.
func (d *decoder) slice(p *plan, a address, n uint64, depth int) error {
	*as[[]struct{}](a) = []struct{}{} // empty, and not nil
	v := a.pointer(p.typ).Elem()
	for have, more := 0, max(d.afford(n, p.elem.size), 1); have < int(n); have, more = have+more, have+more {
		more = min(more, int(n)-have)
		v.Grow(more)
		v.SetLen(have + more)
		if err := d.elements(p.elem, addressIn(v), have, have+more, depth); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) elements(elem *plan, first address, from, to, depth int) error {
	switch elem.kind {
	case reflect.Float32:
		from += d.floats32(asSlice[float32](first, to)[from:])
	case reflect.Float64:
		from += d.floats64(asSlice[float64](first, to)[from:])
	}
	for i := from; i < to; i++ {
		if err := d.value(elem, first.plus(uintptr(i)*elem.size), depth); err != nil {
			return inElement(i, err)
		}
	}
	return nil
}

// floats32 fills the first of the values, while the input has floats of that size, and
// returns how many it filled.
func (d *decoder) floats32(values []float32) (n int) {
	from, to := inBlocks[[20]byte](d.in[d.pos:]), inBlocks[[4]float32](values)
	for ; n < len(from) && n < len(to); n++ {
		i, v := &from[n], &to[n]
		if i[0] != codeFloat || i[5] != codeFloat || i[10] != codeFloat || i[15] != codeFloat {
			break
		}
		v[0] = math.Float32frombits(binary.BigEndian.Uint32(i[1:]))
		v[1] = math.Float32frombits(binary.BigEndian.Uint32(i[6:]))
		v[2] = math.Float32frombits(binary.BigEndian.Uint32(i[11:]))
		v[3] = math.Float32frombits(binary.BigEndian.Uint32(i[16:]))
	}
	d.pos += 20 * n
	return 4 * n
}

func (d *decoder) floats64(values []float64) (n int) {
	for in := d.in[d.pos:]; n < len(values) && len(in) >= 9 && in[0] == codeDouble; n, in = n+1, in[9:] {
		values[n] = math.Float64frombits(binary.BigEndian.Uint64(in[1:9]))
	}
	d.pos += 9 * n
	return n
}

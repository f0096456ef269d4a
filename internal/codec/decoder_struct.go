package codec

import (
	"bytes"
	"cmp"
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
		done, size := usualFields(d.in[d.pos:], expected[:min(uint64(len(expected)), n)], a, false)
		d.pos += size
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

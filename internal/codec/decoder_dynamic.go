package codec

import (
	"errors"
	"fmt"
	"math"
	"reflect"
)

// This file decodes interfaces and maps.

func (d *decoder) dynamic(p *plan, a address, depth int) error {
	v, err := d.untyped(depth)
	if text, ok := v.(string); ok && p.kind == errorText {
		v = errors.New(text)
	}
	switch {
	case err != nil || v == nil:
		return err
	case p.typ.NumMethod() == 0:
		*as[any](a) = v
	case reflect.TypeOf(v).Implements(p.typ):
		a.pointer(p.typ).Elem().Set(reflect.ValueOf(v))
	default:
		return fmt.Errorf("a %T does not fit %v", v, p.typ)
	}
	return nil
}

// untyped decodes a value as the Go type that is nearest to its msgpack form.
func (d *decoder) untyped(depth int) (any, error) {
	t, err := d.next()
	switch {
	case err != nil || t.kind == null:
		return nil, err
	case t.kind == boolean:
		return t.n != 0, nil
	case t.isBytes():
		return d.keepBytes(d.body(t)), nil
	case t.kind == blob:
		return d.keepString(d.body(t)), nil
	case t.kind == extension:
		return parseTimestamp(d.body(t))
	case t.kind < array:
		return untypedNumber(t), nil
	case depth == MaxDepth:
		return nil, errTooDeep
	case t.kind == mapping:
		return d.untypedMap(t.n, depth+1)
	}
	list := make([]any, 0, d.afford(t.n, anySize))
	for i := range int(t.n) {
		v, err := d.untyped(depth + 1)
		if err != nil {
			return nil, inElement(i, err)
		}
		list = append(list, v)
	}
	return list, nil
}

var anySize = reflect.TypeFor[any]().Size()

func untypedNumber(t token) any {
	switch t.code {
	case codeFloat:
		return math.Float32frombits(uint32(t.n))
	case codeDouble:
		return math.Float64frombits(t.n)
	case codeUint8:
		return uint8(t.n)
	case codeUint16:
		return uint16(t.n)
	case codeUint32:
		return uint32(t.n)
	case codeUint64:
		return t.n
	case codeInt16:
		return int16(t.n)
	case codeInt32:
		return int32(t.n)
	case codeInt64:
		return int64(t.n)
	}
	return int8(t.n)
}

// untypedMap gives a map[string]any, unless a key is neither a string nor nil. Then it
// gives a map[any]any.
func (d *decoder) untypedMap(n uint64, depth int) (any, error) {
	byName := make(map[string]any, d.afford(n, 2*anySize))
	for ; n > 0 && (d.peek() == blob || d.peek() == null); n-- {
		t, err := d.next()
		if err != nil {
			return nil, inKey(err)
		}
		name := string(d.body(t))
		if byName[name], err = d.untyped(depth); err != nil {
			return nil, inEntry(reflect.ValueOf(name), err)
		}
	}
	if n == 0 {
		return byName, nil
	}
	mixed := make(map[any]any, len(byName))
	for name, v := range byName {
		mixed[name] = v
	}
	v := reflect.ValueOf(mixed)
	return mixed, d.entries(planOf(v.Type()), v, n, depth)
}

func (d *decoder) entries(p *plan, m reflect.Value, n uint64, depth int) error {
	if m.IsNil() {
		m.Set(reflect.MakeMapWithSize(p.typ, d.afford(n, p.key.size+p.elem.size)))
	}
	var key, value reflect.Value
	for ; n > 0; n-- {
		key, value = p.key.blank(key), p.elem.blank(value)
		if err := d.key(p.key, key, depth); err != nil {
			return inKey(err)
		}
		if err := d.value(p.elem, addressIn(value), depth); err != nil {
			return inEntry(key.Elem(), err)
		}
		m.SetMapIndex(key.Elem(), value.Elem())
	}
	return nil
}

// blank returns a pointer to a zero value. It is last, unless there was none or an
// unmarshaler may have kept a pointer into it.
func (p *plan) blank(last reflect.Value) reflect.Value {
	if !last.IsValid() || p.coded {
		return reflect.New(p.typ)
	}
	last.Elem().SetZero()
	return last
}

// key decodes a map's key into what pointer points to.
func (d *decoder) key(p *plan, pointer reflect.Value, depth int) error {
	if err := d.value(p, addressIn(pointer), depth); err != nil {
		return err
	}
	key := pointer.Elem()
	if p.kind == reflect.Interface {
		if b, ok := key.Interface().([]byte); ok {
			key.Set(reflect.ValueOf(string(b)))
		}
	}
	if kind := key.Kind(); (kind == reflect.Interface || kind == reflect.Struct || kind == reflect.Array) && !key.Comparable() {
		return errors.New("an array or a map cannot be a key inside an interface")
	}
	return nil
}

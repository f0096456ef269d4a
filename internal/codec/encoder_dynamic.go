package codec

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/pipepost/pipepost/internal/errs"
)

// This file encodes interfaces and maps. What they hold has no address, so it is
// copied to a spare value first.

// dynamic encodes v, which is what an interface of the given plan holds.
func (e *encoder) dynamic(holder *plan, v reflect.Value, depth int) error {
	if !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		return e.null()
	}
	p := planOf(v.Type())
	if holder.typ.NumMethod() > 0 && (p.target().typ != timeType || !timeType.Implements(holder.typ)) {
		return fmt.Errorf("the receiver cannot know that this %v is a %v; use that type in its place; %s", holder.typ, p.typ, skipCure)
	}
	spare := p.borrow()
	defer p.giveBack(spare)
	spare.Elem().Set(v)

	before, size, parts := e.progress, len(e.buf), len(e.parts)
	e.inAny = true
	isError := p.typ.Implements(reflect.TypeFor[error]())
	var err error
	if !isError || !p.isOnlyText() {
		err = e.follow(p, addressIn(spare), depth)
		if e.inAny = before.inAny; err == nil || !isError || errors.Is(err, errs.TooLarge) {
			return err
		}
	}
	clear(e.parts[parts:])
	e.progress, e.buf, e.parts = before, e.buf[:size], e.parts[:parts]
	return e.errorText(v.Interface().(error))
}

// isOnlyText reports whether an error of this type has nothing to send but its text.
func (p *plan) isOnlyText() bool {
	p = p.target()
	return p.kind == reflect.Struct && len(p.fields) == 0 || p.kind == reflect.Uintptr
}

func (e *encoder) errorText(v error) (err error) {
	if v == nil {
		return e.null()
	}
	defer recoverInto(&err)
	return e.shareBlob(Text, bytesOf(v.Error()))
}

func (e *encoder) entries(p *plan, m reflect.Value, depth int) error {
	if m.IsNil() {
		return e.null()
	}
	if err := e.open(mapping, m.Len(), depth); err != nil {
		return err
	}
	key, value := p.key.borrow(), p.elem.borrow()
	defer p.key.giveBack(key)
	defer p.elem.giveBack(value)
	var arrived map[any]bool
	if !p.key.isSafeKey(e.inAny) {
		arrived = map[any]bool{}
	}
	var entry reflect.MapIter
	for entry.Reset(m); entry.Next(); {
		key.Elem().SetIterKey(&entry)
		value.Elem().SetIterValue(&entry)
		if err := e.key(p.key, addressIn(key), depth+1, arrived); err != nil {
			return inKey(err)
		}
		if err := e.value(p.elem, addressIn(value), depth+1); err != nil {
			return inEntry(key.Elem(), err)
		}
		if err := e.room(0); err != nil {
			return err
		}
	}
	return nil
}

// isSafeKey reports whether different keys of this type are sure to arrive as keys,
// and different.
func (p *plan) isSafeKey(inAny bool) bool {
	switch p.kind {
	case reflect.Interface, errorText, timestamp, definedTime:
		return false
	case selfCoded:
		return !inAny || p.encodes.writesBytes()
	case reflect.Pointer, wrapper:
		return !inAny
	case reflect.Array:
		return !inAny && p.elem.isSafeKey(false)
	case reflect.Struct:
		return !inAny && len(p.fields) == p.typ.NumField() &&
			!slices.ContainsFunc(p.fields, func(f *field) bool { return !f.plan.isSafeKey(false) })
	}
	return true
}

// key encodes a map's key. Unless arrived is nil, it also decodes the key as the
// receiver will, and adds it there.
func (e *encoder) key(p *plan, a address, depth int, arrived map[any]bool) error {
	if arrived == nil {
		return e.value(p, a, depth)
	}
	from, wasInKey := len(e.buf), e.inKey
	e.inKey = true
	err := e.value(p, a, depth)
	if e.inKey = wasInKey; err != nil {
		return err
	}
	if e.inAny {
		p = planOf(reflect.TypeFor[any]())
	}
	const cure = "use keys of one type, such as strings or integers"
	d, key := decoder{reader: reader{in: e.buf[from:]}}, reflect.New(p.typ)
	switch err := d.key(p, key, depth); {
	case err != nil && p.coded: // half a marshaler is for a receiver of another type
		return nil
	case err != nil, e.inAny && key.Elem().IsNil():
		return errors.New("inside an interface it would not arrive as a key; " + cure)
	case arrived[key.Elem().Interface()]:
		return errors.New("two keys would arrive as one; " + cure)
	}
	arrived[key.Elem().Interface()] = true
	return nil
}

package codec

import (
	"reflect"
	"slices"
	"sync"
	"time"
)

// isLock reports whether t only orders the goroutines of one process, so that its
// state is no part of a value.
func isLock(t reflect.Type) bool { return slices.Contains(lockTypes, t) }

var lockTypes = []reflect.Type{
	reflect.TypeFor[sync.Mutex](), reflect.TypeFor[sync.RWMutex](), reflect.TypeFor[sync.Once](), reflect.TypeFor[sync.WaitGroup](),
}

// canHoldData reports whether holdsData is true of any value of type t.
func canHoldData(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		return !isLock(t.Elem())
	}
	if t.Kind() != reflect.Struct {
		return t.Size() > 0
	}
	return !isLock(t) && slices.ContainsFunc(slices.Collect(t.Fields()), func(f reflect.StructField) bool { return canHoldData(f.Type) })
}

// holdsData reports whether anything would be lost if v, unexported fields
// included, were replaced by its zero value.
func holdsData(v reflect.Value) bool {
	switch t := v.Type(); {
	case t == reflect.TypeFor[time.Location](): // time.Local is zero until it is first used
		return true
	case v.IsZero() || isLock(t) || t.Kind() == reflect.Pointer && isLock(t.Elem()):
		return false
	case t.Kind() == reflect.Slice, t.Kind() == reflect.Map:
		return v.Len() > 0
	case t.Kind() != reflect.Struct:
		return true
	}
	for i := range v.NumField() {
		if holdsData(v.Field(i)) {
			return true
		}
	}
	return false
}

type zeroer interface{ IsZero() bool }

var zeroerType = reflect.TypeFor[zeroer]()

// isOmitted reports whether a struct that omits empty fields leaves this one out.
func (f *field) isOmitted(a address) bool {
	a = f.find(a)
	return a.isNil() || f.omitEmpty && f.plan.isEmpty(a)
}

// isEmpty reports whether omitempty leaves the value out. It does where package
// msgpack would, unless that would lose something.
func (p *plan) isEmpty(a address) bool {
	if p.kind == timestamp || p.kind == definedTime {
		return as[time.Time](a).IsZero()
	}
	pointer := a.pointer(p.typ)
	v := pointer.Elem()
	switch kind := v.Kind(); {
	case canBeNil(p.typ) && v.IsNil():
		return true
	case kind == reflect.Interface: // one that holds 0 or "" differs from nil
		v = v.Elem()
		return p.kind != errorText && canBeNil(v.Type()) && !holdsData(v)
	case p.hasIsZero && kind == reflect.Pointer:
		return !holdsData(v.Elem()) && v.Interface().(zeroer).IsZero()
	case p.hasIsZero:
		return !holdsData(v) && pointer.Interface().(zeroer).IsZero()
	case kind == reflect.Array, kind == reflect.Slice, kind == reflect.Map:
		return v.Len() == 0
	case kind == reflect.Struct:
		return p.isEmptyStruct(a, v)
	case v.CanFloat():
		return v.Float() == 0
	case kind == reflect.Chan, kind == reflect.Func, kind == reflect.UnsafePointer, v.CanComplex():
		return false
	}
	return v.IsZero()
}

func (p *plan) isEmptyStruct(a address, v reflect.Value) bool {
	if slices.ContainsFunc(p.fields, func(f *field) bool { return !f.isOmitted(a) }) {
		return false
	}
	if p.kind == reflect.Struct {
		return p.checkUnsent(a) == nil
	}
	return !holdsData(v)
}

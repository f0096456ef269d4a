package codec

import (
	"math/big"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/errs"
)

// A plan says how values of one type are encoded and decoded. It is compiled
// once, and never changes afterwards.
type plan struct {
	typ  reflect.Type
	kind reflect.Kind // the type's own, or one of those below
	size uintptr

	hasIsZero bool // the type has that method, which omitempty asks
	coded     bool // the user's code encodes or decodes some part of it

	key    *plan   // of a map
	elem   *plan   // what a pointer, slice, array, map or wrapper holds
	offset uintptr // of a wrapper's elem
	layout         // of a struct
	coder          // of a type that has marshaling methods

	spares sync.Pool // of pointers to zero values, to copy values that have no address into
}

// The kinds of plan that package reflect has no name for.
const (
	byteSlice reflect.Kind = reflect.UnsafePointer + 1 + iota
	byteArray
	timestamp
	definedTime // as in "type Day time.Time"
	errorText
	rawMessage
	bigFloat
	selfCoded // by its own methods, or functions given to msgpack.Register
	wrapper   // a struct that stands for the one field whose methods it has
)

var (
	timeType = reflect.TypeFor[time.Time]()

	specialKinds = map[reflect.Type]reflect.Kind{
		timeType:                              timestamp,
		reflect.TypeFor[error]():              errorText,
		reflect.TypeFor[msgpack.RawMessage](): rawMessage,
		reflect.TypeFor[big.Float]():          bigFloat,
	}

	plans sync.Map // of reflect.Type to *plan
)

func planOf(t reflect.Type) *plan {
	if p, ok := plans.Load(t); ok {
		return p.(*plan)
	}
	c := compiler{}
	root := c.plan(t)
	for _, p := range c {
		p.coded = p.reachesUserCode(map[*plan]bool{})
	}
	for t, p := range c { // only now, when all are complete
		plans.LoadOrStore(t, p)
	}
	return root
}

// A compiler holds the plans that it has begun, since types can refer to themselves.
type compiler map[reflect.Type]*plan

func newPlan(t reflect.Type, kind reflect.Kind) *plan {
	return &plan{typ: t, kind: kind, size: t.Size(), hasIsZero: t.Implements(zeroerType)}
}

func (c compiler) plan(t reflect.Type) *plan {
	if p, ok := plans.Load(t); ok {
		return p.(*plan)
	}
	if p := c[t]; p != nil {
		return p
	}
	p := newPlan(t, t.Kind())
	c[t] = p
	switch special, isSpecial := specialKinds[t]; {
	case isRegistered(t):
		p.kind, p.coder = selfCoded, coder{encodes: registered, decodes: registered}
	case isSpecial:
		p.kind = special
	case hasMethods(t):
		c.byMethods(p)
	default:
		c.byKind(p)
	}
	if t.Kind() == reflect.Struct && p.kind != reflect.Struct { // omitempty looks at its fields all the same
		p.fields = c.layout(t).fields
	}
	return p
}

// byKind completes a plan as if its type had no methods.
func (c compiler) byKind(p *plan) *plan {
	switch t := p.typ; {
	case t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		p.kind = byteSlice
	case t.Kind() == reflect.Array && t.Elem().Kind() == reflect.Uint8:
		p.kind = byteArray
	case t.Kind() == reflect.Map:
		p.key, p.elem = c.plan(t.Key()), c.plan(t.Elem())
	case t.Kind() == reflect.Pointer, t.Kind() == reflect.Slice, t.Kind() == reflect.Array:
		p.elem = c.plan(t.Elem())
	case isDefinedTime(t):
		p.kind = definedTime
	case t.Kind() == reflect.Struct:
		p.layout = c.layout(t)
	}
	return p
}

func isDefinedTime(t reflect.Type) bool {
	return t.Kind() == reflect.Struct && t.ConvertibleTo(timeType)
}

// borrow returns a pointer to a zero value, which giveBack takes.
func (p *plan) borrow() reflect.Value {
	if spare := p.spares.Get(); spare != nil {
		return reflect.ValueOf(spare)
	}
	return reflect.New(p.typ)
}

func (p *plan) giveBack(spare reflect.Value) {
	spare.Elem().SetZero()
	p.spares.Put(spare.Interface())
}

func (p *plan) reachesUserCode(seen map[*plan]bool) bool {
	if p == nil || seen[p] {
		return false
	}
	seen[p] = true
	return p.kind == selfCoded || p.key.reachesUserCode(seen) || p.elem.reachesUserCode(seen) ||
		slices.ContainsFunc(p.fields, func(f *field) bool { return f.plan.reachesUserCode(seen) })
}

// target returns the plan of what p points to, through any number of pointers.
func (p *plan) target() *plan {
	for hops := 0; p.kind == reflect.Pointer && hops < MaxDepth; hops++ { // a type can point to itself
		p = p.elem
	}
	return p
}

// CheckType says why values of type T cannot be sent.
func CheckType[T any]() error { return planOf(reflect.TypeFor[T]()).checkWhole() }

// checkWhole refuses a type of which no value could carry anything.
func (p *plan) checkWhole() error {
	if s := p.target(); s.kind == reflect.Struct && !s.exports && s.size > 0 {
		return errs.Invalid("%v exports no field, so it would arrive empty; %s", p.typ, exportCure)
	}
	return nil
}

// A slot is a place on the heap for one T. A value is copied there to be encoded,
// or is decoded there, so that the caller's own variable can stay on its stack.
type slot[T any] struct {
	plan  *plan
	value T
}

// slots holds the slots that one encoder or decoder used last.
type slots struct {
	recent [8]any
	next   int
}

func slotIn[T any](s *slots) *slot[T] {
	for i := range s.recent {
		if found, ok := s.recent[i].(*slot[T]); ok {
			return found
		}
	}
	fresh := &slot[T]{plan: planOf(reflect.TypeFor[T]())}
	s.recent[s.next], s.next = fresh, (s.next+1)%len(s.recent)
	return fresh
}

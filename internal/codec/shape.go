package codec

import (
	"cmp"
	"encoding"
	"fmt"
	"iter"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/internal/errs"
)

// A shape is what the validator needs to know of a Go type: where its integers
// are, since the decoder would cut one down to size in silence. Nil fits all.
type shape struct {
	integer   reflect.Type
	least     int64
	most      uint64
	key, elem *shape
	fields    map[string]*shape
	inOrder   []string
}

func (s *shape) checkInteger(t token) error {
	switch {
	case s == nil || s.integer == nil:
	case t.kind == natural && t.n > s.most:
		return fmt.Errorf("%d does not fit %v", t.n, s.integer)
	case t.kind == negative && int64(t.n) < s.least:
		return fmt.Errorf("%d does not fit %v", int64(t.n), s.integer)
	}
	return nil
}

func (s *shape) keyShape() *shape {
	if s == nil {
		return nil
	}
	return s.key
}

// member returns the shape of the ith value of an array, or of a key's value.
func (s *shape) member(container tokenKind, i uint64, key token) *shape {
	switch {
	case s == nil:
		return nil
	case s.fields == nil:
		return s.elem
	case container == mapping:
		return s.fields[string(key.body)]
	case i < uint64(len(s.inOrder)):
		return s.fields[s.inOrder[i]]
	}
	return nil
}

// typeInfo is what is worked out once for each type.
type typeInfo struct {
	shape  *shape
	flat   bool // its depth is bounded, and all of its encoding is msgpack's own
	custom bool // it encodes itself
	hollow bool // it is a struct none of whose fields would be sent
}

var types sync.Map // of reflect.Type to *typeInfo

func infoOf(t reflect.Type) *typeInfo {
	if info, ok := types.Load(t); ok {
		return info.(*typeInfo)
	}
	info := &typeInfo{
		shape:  shapeOf(t, map[reflect.Type]*shape{}),
		flat:   isFlat(t, nil),
		custom: implements(t, encoders),
		hollow: isHollow(t, nil),
	}
	types.Store(t, info)
	return info
}

// CheckType says why values of type T cannot be sent.
func CheckType[T any]() error { return checkType(reflect.TypeFor[T]()) }

func checkType(t reflect.Type) error {
	if infoOf(t).hollow {
		return errs.Invalid("%v exports no field, so it would arrive empty", t)
	}
	return nil
}

var (
	encoders = []reflect.Type{
		reflect.TypeFor[msgpack.CustomEncoder](), reflect.TypeFor[msgpack.Marshaler](),
		reflect.TypeFor[encoding.BinaryMarshaler](), reflect.TypeFor[encoding.TextMarshaler](),
	}
	decoders = []reflect.Type{
		reflect.TypeFor[msgpack.CustomDecoder](), reflect.TypeFor[msgpack.Unmarshaler](),
		reflect.TypeFor[encoding.BinaryUnmarshaler](), reflect.TypeFor[encoding.TextUnmarshaler](),
	}
)

func implements(t reflect.Type, interfaces []reflect.Type) bool {
	return t.Kind() != reflect.Interface &&
		slices.ContainsFunc(interfaces, func(i reflect.Type) bool { return t.Implements(i) || reflect.PointerTo(t).Implements(i) })
}

// sentFields yields the fields of a struct that msgpack encodes, by name.
func sentFields(t reflect.Type) iter.Seq2[string, reflect.StructField] {
	return func(yield func(string, reflect.StructField) bool) {
		for f := range t.Fields() {
			name, _, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
			if name != "-" && (f.IsExported() || f.Anonymous) && !yield(cmp.Or(name, f.Name), f) {
				return
			}
		}
	}
}

func shapeOf(t reflect.Type, known map[reflect.Type]*shape) *shape {
	for hops := 0; t.Kind() == reflect.Pointer && hops < MaxDepth; hops++ { // a type can point to itself
		t = t.Elem()
	}
	if s, ok := known[t]; ok || implements(t, decoders) {
		return s
	}
	s := &shape{}
	known[t] = s
	switch zero := reflect.Zero(t); {
	case zero.CanInt():
		s.integer, s.least, s.most = t, -1<<(t.Bits()-1), 1<<(t.Bits()-1)-1
	case zero.CanUint():
		s.integer, s.most = t, math.MaxUint64>>(64-t.Bits())
	case t.Kind() == reflect.Map:
		s.key, s.elem = shapeOf(t.Key(), known), shapeOf(t.Elem(), known)
	case t.Kind() == reflect.Slice, t.Kind() == reflect.Array:
		s.elem = shapeOf(t.Elem(), known)
	case t.Kind() == reflect.Struct:
		s.addFields(t, known)
	}
	return s
}

// addFields follows msgpack's rules for which key or position is which field.
func (s *shape) addFields(t reflect.Type, known map[reflect.Type]*shape) {
	s.fields = map[string]*shape{}
	for name, f := range sentFields(t) {
		field, options := shapeOf(f.Type, known), strings.Split(f.Tag.Get("msgpack"), ",")[1:]
		inlined := f.Anonymous && field != nil && field.fields != nil && !slices.Contains(options, "noinline") &&
			!implements(f.Type, encoders) && s.inline(field, slices.Contains(options, "inline"))
		if s.fields[name] = field; inlined {
			continue
		}
		s.inOrder = append(s.inOrder, name)
		for _, option := range options {
			if alias, ok := strings.CutPrefix(option, "alias:"); ok {
				s.fields[alias] = field
			}
		}
	}
}

// inline takes in an embedded struct's fields. Unless forced, it takes none if one
// would be shadowed.
func (s *shape) inline(inner *shape, forced bool) bool {
	shadowed := func(name string) bool {
		_, taken := s.fields[name]
		return taken
	}
	if !forced && slices.ContainsFunc(inner.inOrder, shadowed) {
		return false
	}
	for _, name := range inner.inOrder {
		if !shadowed(name) {
			s.fields[name], s.inOrder = inner.fields[name], append(s.inOrder, name)
		}
	}
	return true
}

func isFlat(t reflect.Type, within []reflect.Type) bool {
	if t == reflect.TypeFor[time.Time]() {
		return true
	}
	if len(within) == MaxDepth || slices.Contains(within, t) || implements(t, encoders) {
		return false
	}
	within = append(within, t)
	switch t.Kind() {
	case reflect.Interface:
		return false
	case reflect.Map:
		return isFlat(t.Key(), within) && isFlat(t.Elem(), within)
	case reflect.Pointer, reflect.Slice, reflect.Array:
		return isFlat(t.Elem(), within)
	case reflect.Struct:
		for _, f := range sentFields(t) {
			if !isFlat(f.Type, within) {
				return false
			}
		}
	}
	return true
}

func isHollow(t reflect.Type, within []reflect.Type) bool {
	if slices.Contains(within, t) || implements(t, encoders) {
		return false
	}
	within = append(within, t)
	if t.Kind() == reflect.Pointer {
		return isHollow(t.Elem(), within)
	}
	if t.Kind() != reflect.Struct || t.NumField() == 0 {
		return false
	}
	for f := range t.Fields() {
		if f.IsExported() && !f.Anonymous || f.Anonymous && !isHollow(f.Type, within) {
			return false
		}
	}
	return true
}

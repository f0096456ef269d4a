package codec

import (
	"encoding"
	"reflect"
	"runtime"
	"slices"
	"strings"

	"github.com/vmihailenco/msgpack/v5"
)

// A method is a way for a type to encode or decode itself.
type method int

// The methods, in the order that package msgpack prefers them.
const (
	noMethod     method = iota
	streamMethod        // EncodeMsgpack and DecodeMsgpack
	packedMethod        // MarshalMsgpack and UnmarshalMsgpack
	binaryMethod
	textMethod
	registered // not a method, but functions given to msgpack.Register
)

// writesBytes reports whether the method's result travels as a bin value.
func (m method) writesBytes() bool { return m == binaryMethod || m == textMethod }

// A direction lists the interface of each method, for encoding or for decoding.
type direction [registered]reflect.Type

var (
	encoders = direction{
		streamMethod: reflect.TypeFor[msgpack.CustomEncoder](),
		packedMethod: reflect.TypeFor[msgpack.Marshaler](),
		binaryMethod: reflect.TypeFor[encoding.BinaryMarshaler](),
		textMethod:   reflect.TypeFor[encoding.TextMarshaler](),
	}
	decoders = direction{
		streamMethod: reflect.TypeFor[msgpack.CustomDecoder](),
		packedMethod: reflect.TypeFor[msgpack.Unmarshaler](),
		binaryMethod: reflect.TypeFor[encoding.BinaryUnmarshaler](),
		textMethod:   reflect.TypeFor[encoding.TextUnmarshaler](),
	}
)

func (d *direction) has(t reflect.Type, m method) bool {
	return m != noMethod && (t.Implements(d[m]) || reflect.PointerTo(t).Implements(d[m]))
}

// all returns t's methods, the preferred first: those of the value, then of the pointer.
func (d *direction) all(t reflect.Type) (methods []method) {
	for _, receiver := range []reflect.Type{t, reflect.PointerTo(t)} {
		for m := streamMethod; m <= textMethod; m++ {
			if receiver.Implements(d[m]) && !slices.Contains(methods, m) {
				methods = append(methods, m)
			}
		}
	}
	return methods
}

func first(methods []method) method { return append(methods, noMethod)[0] }

// hasMethods reports whether t encodes or decodes itself. A pointer does neither:
// that is left to what it points to.
func hasMethods(t reflect.Type) bool {
	return t.Kind() != reflect.Pointer && t.Kind() != reflect.Interface && len(encoders.all(t))+len(decoders.all(t)) > 0
}

// A coder is the part of a plan for a type that has methods. Where it has none for
// one direction, the plan's elem treats it by its kind.
type coder struct {
	encodes, decodes method
	skipsNil         bool // a nil slice or map is written as nil, and its method is not called
}

// byMethods completes the plan of a type that has methods.
func (c compiler) byMethods(p *plan) {
	t := p.typ
	writers, readers := encoders.all(t), decoders.all(t)
	own := slices.DeleteFunc(slices.Clone(writers), func(m method) bool { return isPromoted(t, m) })
	if len(own) > 0 && own[0] == writers[0] || len(writers) == 0 {
		c.withMethods(p, writers, readers)
		return
	}

	// The preferred marshaler belongs to an embedded field, and knows nothing of the others.
	source := sourceOf(t, writers[0])
	alone := newPlan(t, wrapper)
	alone.offset, alone.elem = source.Offset, c.asEmbedded(source.Type)
	switch {
	case hasOtherData(t, source) && len(own) > 0:
		c.withMethods(p, own, slices.DeleteFunc(readers, func(m method) bool { return !slices.Contains(own, m) }))
		p.earlierForm = alone
	case hasOtherData(t, source) || isSplit(source.Type):
		c.byKind(p)
		p.earlierForm, p.asArray, p.flat, p.encodes = alone, false, false, writers[0]
		if i := slices.IndexFunc(p.fields, func(f *field) bool { return f.goName == source.Name }); i >= 0 && !p.encodes.writesBytes() {
			p.marker, p.fields[i].omitEmpty = p.fields[i].name, false
		}
	case source.Type.Kind() == reflect.Pointer: // whose methods must not be called while it is nil
		p.kind, p.offset, p.elem = wrapper, alone.offset, alone.elem
	default:
		c.withMethods(p, writers, readers)
	}
}

func (c compiler) withMethods(p *plan, writers, readers []method) *plan {
	p.kind, p.encodes, p.decodes = selfCoded, first(writers), first(readers)
	if slices.Contains(writers, p.decodes) { // so that the two are a pair
		p.encodes = p.decodes
	}
	p.skipsNil = p.encodes != noMethod && canBeNil(p.typ) && p.typ.Implements(encoders[p.encodes])
	if p.encodes == noMethod || p.decodes == noMethod {
		p.elem = c.byKind(newPlan(p.typ, p.typ.Kind()))
	}
	return p
}

// asEmbedded returns the plan that writes a field as its promoted marshaler does.
func (c compiler) asEmbedded(t reflect.Type) *plan {
	switch p := newPlan(t, t.Kind()); {
	case t.Kind() == reflect.Pointer:
		p.elem = c.asEmbedded(t.Elem())
		return p
	case t == timeType:
		return c.withMethods(p, encoders.all(t), decoders.all(t))
	}
	return c.plan(t)
}

// isSplit reports whether t has a promoted marshaler that would leave out some of it.
func isSplit(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	m := first(encoders.all(t))
	if !isPromoted(t, m) {
		return false
	}
	source := sourceOf(t, m)
	return hasOtherData(t, source) || isSplit(source.Type)
}

func hasOtherData(t reflect.Type, source reflect.StructField) bool {
	for f := range t.Fields() {
		if f.Name != source.Name && (f.IsExported() || f.Anonymous) && parseTag(f.Tag.Get("msgpack")).name != "-" && canHoldData(f.Type) {
			return true
		}
	}
	return false
}

// sourceOf returns the embedded field that t has a promoted marshaler from: the
// one that leads to it in the fewest steps. Its Type is nil if there is none.
func sourceOf(t reflect.Type, m method) reflect.StructField {
	type route struct {
		start reflect.StructField
		now   reflect.Type
	}
	for routes := []route{{now: t}}; len(routes) > 0; routes = routes[1:] {
		r := routes[0]
		if r.now.Kind() == reflect.Pointer {
			r.now = r.now.Elem()
		}
		if r.start.Type != nil && (r.now.Kind() != reflect.Struct || declares(r.now, m)) {
			return r.start
		}
		for f := range r.now.Fields() {
			if next := (route{r.start, f.Type}); f.Anonymous && encoders.has(f.Type, m) && f.Type != reflect.PointerTo(r.now) {
				if r.start.Type == nil {
					next.start = f
				}
				routes = append(routes, next)
			}
		}
	}
	return reflect.StructField{}
}

// isPromoted reports whether t has a marshaler only through a field that it embeds.
func isPromoted(t reflect.Type, m method) bool {
	return t.Kind() == reflect.Struct && encoders.has(t, m) && !declares(t, m) && sourceOf(t, m).Type != nil
}

// declares reports whether the marshaler is written out for the struct t itself.
// Package reflect does not say, but a promoted method is code that the compiler
// made up, and has no source file.
func declares(t reflect.Type, m method) bool {
	if t.Name() == "" {
		return false
	}
	return slices.ContainsFunc([]reflect.Type{t, reflect.PointerTo(t)}, func(receiver reflect.Type) bool {
		found, ok := marshalerOf(receiver, m)
		if !ok {
			return false
		}
		pc := found.Func.Pointer()
		file, _ := runtime.FuncForPC(pc).FileLine(pc)
		return file != "<autogenerated>"
	})
}

// marshalerOf spells each name out, since with a variable name the linker would have
// to keep every method of every type in the user's program.
func marshalerOf(t reflect.Type, m method) (reflect.Method, bool) {
	switch m {
	case streamMethod:
		return t.MethodByName("EncodeMsgpack")
	case packedMethod:
		return t.MethodByName("MarshalMsgpack")
	case binaryMethod:
		return t.MethodByName("MarshalBinary")
	}
	return t.MethodByName("MarshalText")
}

// isRegistered reports whether the program gave msgpack.Register a decoder for t.
// That package does not say, so it is asked to decode a t, and is stopped at its
// first read to see whether the user's code is then on the stack.
func isRegistered(t reflect.Type) (found bool) {
	if t.Kind() == reflect.Pointer && t.Elem().Kind() == reflect.Pointer { // it may point to itself, which msgpack follows for ever
		return false
	}
	defer func() {
		caller, ok := recover().(readerCaller)
		found = ok && !strings.HasSuffix(string(caller), "/codec.isRegistered")
	}()
	_ = msgpack.NewDecoder(tripwire{}).DecodeValue(reflect.New(t).Elem()) // it panics, or refuses the type
	return false
}

// A tripwire is a reader that panics with the name of the function that called
// package msgpack.
type (
	tripwire     struct{}
	readerCaller string
)

func (tripwire) Read([]byte) (int, error) { panic(callerOfMsgpack()) }
func (tripwire) ReadByte() (byte, error)  { panic(callerOfMsgpack()) }
func (tripwire) UnreadByte() error        { panic(callerOfMsgpack()) }

func callerOfMsgpack() readerCaller {
	var pcs [32]uintptr
	frames := runtime.CallersFrames(pcs[:runtime.Callers(0, pcs[:])])
	prefix := reflect.TypeFor[msgpack.Decoder]().PkgPath() + "."
	for entered := false; ; {
		frame, more := frames.Next()
		inside := strings.HasPrefix(frame.Function, prefix)
		if entered && !inside || !more {
			return readerCaller(frame.Function)
		}
		entered = inside
	}
}

package codec

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
)

// A layout says which fields of a struct travel, and under which names. It follows
// the rules of package msgpack, except where those lose a field.
type layout struct {
	fields []*field          // in the order they are written
	byName map[string]*field // also by alias, and by the name of an inlined struct
	unsent []*field          // these have no place in the message, so they must hold nothing

	exports bool // some field is exported, at any depth of embedding
	asArray bool
	// flat says that it is a short map of scalars, each of which has a usualForm.
	flat  bool
	omits bool // some field is tagged omitempty
	// repeats says that two fields share a name. Then none is omitted, so that
	// their positions tell them apart.
	repeats bool

	// earlierForm decodes what the first release wrote for a struct that has the
	// marshaler of an embedded field: that field alone. Marker is that field's name.
	earlierForm *plan
	marker      string
}

type field struct {
	name string
	key  string // the name, as msgpack
	usualForm
	goName string
	typ    reflect.Type
	plan   *plan

	through []embedding // the embedded pointers on the way to it
	offset  uintptr     // from the last of those, or from the struct

	omitEmpty bool
	interned  bool
	// nilIsAbsent says that if this field and those beside it are all nil in a
	// message, then their embedded pointer was nil.
	nilIsAbsent bool
}

type embedding struct {
	offset uintptr
	target reflect.Type
}

// find returns the field's address, which is nil if an embedded pointer is.
func (f *field) find(a address) address {
	for _, e := range f.through {
		if a = *as[address](a.plus(e.offset)); a.isNil() {
			return a
		}
	}
	return a.plus(f.offset)
}

// reach is find, but allocates the embedded structs that are missing.
func (f *field) reach(a address) address {
	for _, e := range f.through {
		pointer := as[address](a.plus(e.offset))
		if pointer.isNil() {
			*pointer = addressIn(reflect.New(e.target))
		}
		a = *pointer
	}
	return a.plus(f.offset)
}

// within makes a field of an embedded struct a field of the struct around it.
func (f *field) within(outer reflect.StructField) *field {
	f.goName = strings.TrimSuffix(outer.Name+"."+f.goName, ".")
	switch {
	case outer.Type.Kind() == reflect.Pointer:
		f.through = slices.Insert(f.through, 0, embedding{outer.Offset, outer.Type.Elem()})
	case len(f.through) > 0:
		f.through[0].offset += outer.Offset
	default:
		f.offset += outer.Offset
	}
	return f
}

func (c compiler) layout(t reflect.Type) layout {
	l := listFields(t, nil)
	for _, f := range l.byName {
		f.plan = c.plan(f.typ)
	}
	for _, f := range l.fields {
		f.key = string(append(appendBlobHeader(nil, Text, len(f.name)), f.name...))
		if f.plan = c.plan(f.typ); f.interned && f.typ.Kind() == reflect.String {
			f.plan = newPlan(f.typ, reflect.String) // the tag sets the type's methods aside
		}
		if len(f.through) == 0 && f.plan.kind == f.typ.Kind() {
			f.usualForm = usualFormOf(f.key, f.plan.kind)
		}
		l.omits = l.omits || f.omitEmpty
		l.repeats = l.repeats || l.byName[f.name] != f
	}
	l.omits = l.omits && !l.repeats && !l.asArray
	l.flat = l.exports && !l.omits && !l.asArray && len(l.unsent) == 0 && len(l.fields) <= flatFields &&
		!slices.ContainsFunc(l.fields, func(f *field) bool { return f.class == unusual })
	return l
}

// listFields lays out t, which is embedded in the types around.
func listFields(t reflect.Type, around []reflect.Type) layout {
	l := layout{byName: map[string]*field{}}
	omitAll := false
	for sf := range t.Fields() {
		tag := parseTag(sf.Tag.Get("msgpack"))
		l.exports = l.exports || sf.IsExported() && !sf.Anonymous
		if tag.name == "-" {
			continue
		}
		if sf.Name == "_msgpack" {
			l.asArray, omitAll = tag.has("as_array") || tag.has("asArray"), omitAll || tag.has("omitempty")
		}
		if !sf.IsExported() && !sf.Anonymous {
			continue
		}
		f := &field{
			name: cmp.Or(tag.name, sf.Name), goName: sf.Name, typ: sf.Type, offset: sf.Offset,
			omitEmpty: omitAll || tag.has("omitempty"), interned: tag.has("intern"),
		}
		if !sf.Anonymous || tag.has("noinline") || !l.inline(sf, tag.has("inline"), append(around, t)) {
			// The first release wrote nothing for an embedded Day, and still reads a zero one.
			f.omitEmpty = f.omitEmpty || sf.Anonymous && !tag.has("noinline") && !hasMethods(sf.Type) && isDefinedTime(sf.Type)
			l.fields, l.exports = append(l.fields, f), true
			if alias, ok := tag.options["alias"]; ok {
				l.byName[alias] = f
			}
		}
		l.byName[f.name] = f
	}
	return l
}

// inline takes in the fields of an embedded struct. Unless forced, it takes none if
// the struct encodes itself or one of them is shadowed.
func (l *layout) inline(sf reflect.StructField, forced bool, around []reflect.Type) bool {
	t := sf.Type
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || isDefinedTime(t) || slices.Contains(around, t) || !forced && (hasMethods(t) || isRegistered(t)) {
		return false
	}
	inner := listFields(t, around)
	shadowed := func(f *field) bool { return l.byName[f.name] != nil }
	if !forced && slices.ContainsFunc(inner.fields, shadowed) {
		return false
	}
	if !inner.exports && canHoldData(t) {
		inner.unsent = []*field{{typ: t}}
	}
	for _, f := range inner.unsent {
		l.unsent = append(l.unsent, f.within(sf))
	}
	nilIsAbsent := sf.Type.Kind() == reflect.Pointer && slices.ContainsFunc(inner.fields, (*field).isNeverNil)
	for _, f := range inner.fields {
		f.nilIsAbsent = f.nilIsAbsent || nilIsAbsent && len(f.through) == 0
		if forced && shadowed(f) {
			l.unsent = append(l.unsent, f.within(sf))
		} else {
			l.fields, l.byName[f.name] = append(l.fields, f.within(sf)), f
		}
	}
	l.exports = l.exports || inner.exports
	return true
}

// isNeverNil reports whether the field is always written, and never as nil.
func (f *field) isNeverNil() bool {
	return !f.omitEmpty && len(f.through) == 0 && !canBeNil(f.typ) && (f.typ == timeType || !hasMethods(f.typ))
}

func canBeNil(t reflect.Type) bool {
	return slices.Contains([]reflect.Kind{reflect.Pointer, reflect.Slice, reflect.Map, reflect.Interface}, t.Kind())
}

// A tag is a name and then options, with commas between. An option may have a value
// after a colon, and single quotes protect commas and colons.
type tag struct {
	name    string
	options map[string]string
}

func (t tag) has(option string) bool {
	_, ok := t.options[option]
	return ok
}

func parseTag(text string) tag {
	t := tag{options: map[string]string{}}
	var key string
	var word []byte
	quoted, first := false, true
	for i := 0; i <= len(text); i++ {
		switch {
		case i == len(text) || !quoted && text[i] == ',':
			switch value := strings.TrimSpace(string(word)); {
			case key != "":
				t.options[key] = value
			case first:
				t.name = value
			default:
				t.options[value] = ""
			}
			key, word, first = "", nil, false
		case quoted && strings.HasPrefix(text[i:], `\'`):
			word, i = append(word, '\''), i+1
		case text[i] == '\'':
			quoted = !quoted
		case !quoted && key == "" && text[i] == ':':
			key, word = strings.TrimSpace(string(word)), nil
		default:
			word = append(word, text[i])
		}
	}
	return t
}

package codec

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

// The first release used package msgpack for every value, so that is the reference.

func referenceDecode(packed []byte, into any) (err error) {
	defer recoverInto(&err)
	r := reader{in: packed}
	safe, err := r.safeCopy(0)
	if err = errors.Join(err, r.end()); err != nil {
		return err
	}
	return msgpack.NewDecoder(bytes.NewReader(safe)).Decode(into)
}

type (
	level   int16
	words   []string
	Base    struct{ BaseID int32 }
	compact struct {
		_msgpack struct{} `msgpack:",as_array"` //nolint:unused // msgpack reads the tag
		A        uint8
		B        []float64
	}
	derived struct {
		Base
		*Small
		Own string `msgpack:"own,omitempty,alias:mine"`
	}
)

var (
	keyTypes  = typesOf(false, "", 0, int8(0), uint32(0), level(0), [2]int16{}, netip.Addr{})
	leafTypes = append(typesOf(int16(0), int32(0), int64(0), uint(0), uint8(0), uint16(0), uint64(0), float32(0), 0.0, []byte{}, [3]byte{},
		time.Time{}, time.Second, words{}, compact{}, derived{}, struct{}{}, net.IP{}), append(keyTypes[:7:7], reflect.TypeFor[any]())...)
)

func typesOf(values ...any) (types []reflect.Type) {
	for _, v := range values {
		types = append(types, reflect.TypeOf(v))
	}
	return types
}

type generator struct{ *rand.Rand }

func pick[T any](g generator, from ...T) T { return from[g.IntN(len(from))] }

func (g generator) typ(depth int) reflect.Type {
	if depth == 0 {
		return pick(g, leafTypes...)
	}
	inner := func() reflect.Type { return g.typ(g.IntN(depth)) }
	switch g.IntN(7) {
	case 0:
		return reflect.PointerTo(inner())
	case 1:
		return reflect.SliceOf(inner())
	case 2:
		return reflect.ArrayOf(g.IntN(3), inner())
	case 3:
		return reflect.MapOf(pick(g, keyTypes...), inner())
	}
	fields := make([]reflect.StructField, 1+g.IntN(pick(g, 4, 4, 20)))
	for i := range fields {
		tag := pick(g, "", "", ",omitempty", fmt.Sprint("f", i), fmt.Sprintf("'f,%d', omitempty", i))
		fields[i] = reflect.StructField{Name: fmt.Sprint("F", i), Type: inner(), Tag: reflect.StructTag(fmt.Sprintf("msgpack:%q", tag))}
		if strings.Contains(tag, "omitempty") && (fields[i].Type.Kind() == reflect.Struct || fields[i].Type.Kind() == reflect.Interface) {
			fields[i].Tag = "" // package msgpack can lose these
		}
	}
	return reflect.StructOf(fields)
}

// fill gives v a value that package msgpack carries. Maps have one entry at most, since
// their order is random.
func (g generator) fill(v reflect.Value) {
	bits := (g.Uint64() >> g.IntN(64)) ^ pick(g, uint64(0), math.MaxUint64)
	length := pick(g, 0, 1, 2, 3, 18)
	switch p := v.Addr().Interface().(type) {
	case *time.Time:
		*p = time.Unix(int64(bits)>>20, pick(g, 0, g.Int64N(1e9)))
		return
	case *netip.Addr:
		*p = netip.AddrFrom4([4]byte{127, 0, 0, byte(bits)})
		return
	case *net.IP:
		*p = net.IPv4(127, 0, 0, byte(bits))
		return
	case *derived:
		*p = derived{Base{int32(bits)}, &Small{int8(bits)}, pick(g, "", "own")}
		return
	case *any:
		*p = pick[any](g, nil, true, int64(bits), uint16(bits), 1.5, "text", []byte{1}, []any{nil, "x"}, map[string]any{"k": float32(2)})
		return
	}
	switch kind := v.Kind(); {
	case kind == reflect.Bool:
		v.SetBool(bits&1 == 1)
	case v.CanInt():
		v.SetInt(int64(bits))
	case v.CanUint():
		v.SetUint(bits)
	case v.CanFloat():
		v.SetFloat(pick(g, 0, g.NormFloat64(), math.Inf(1)))
	case kind == reflect.String:
		v.SetString(strings.Repeat("s", pick(g, 0, 1, 31, 32, 256, 5, 5, large)))
	case kind == reflect.Struct:
		for f, part := range v.Fields() {
			if f.IsExported() {
				g.fill(part)
			}
		}
	case kind == reflect.Array, kind == reflect.Slice && length > 0:
		if kind == reflect.Slice {
			v.Set(reflect.MakeSlice(v.Type(), length, length))
		}
		for i := range v.Len() {
			g.fill(v.Index(i))
		}
	case kind == reflect.Map && length > 0:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		g.fill(key)
		g.fill(value)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	case kind == reflect.Pointer && length > 0:
		v.Set(reflect.New(v.Type().Elem()))
		g.fill(v.Elem())
	}
}

func TestRandomValuesHaveTheBytesAndMeaningOfPackageMsgpack(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(1, 2))}
	for range 1500 {
		typ := g.typ(g.IntN(4))
		for range 3 {
			sent := reflect.New(typ)
			g.fill(sent.Elem())
			packed, err := encode(sent.Interface(), DefaultMaxSize)
			require.NoError(t, err, typ)
			require.True(t, bytes.Equal(marshal(t, sent.Interface()), packed), "%v: %.200x", typ, packed)

			got, want := reflect.New(typ).Interface(), reflect.New(typ).Interface()
			require.NoError(t, DecodeAny(packed, got), typ)
			require.NoError(t, referenceDecode(packed, want), typ)
			require.True(t, reflect.DeepEqual(want, got), "%v: %.200x", typ, packed)
			if other := g.typ(g.IntN(3)); len(packed) < large {
				compareDecoders(t, packed, typ)
				compareDecoders(t, packed, other)
			}
		}
	}
}

var (
	integerMisfit = regexp.MustCompile(`\d does not fit`)
	errKnownFault = errors.New("package msgpack gets this wrong")
)

// compareDecoders requires that what the reference decodes correctly is decoded alike.
func compareDecoders(t *testing.T, packed []byte, typ reflect.Type) {
	got, want := reflect.New(typ).Interface(), reflect.New(typ).Interface()
	err := DecodeAny(packed, got)
	// With spare capacity the decoder takes its shorter ways.
	roomy, again := decoder{}, reflect.New(typ)
	roomy.begin(append(slices.Clone(packed), bytes.Repeat(packed, 64)...)[:len(packed)], false)
	require.Equal(t, err == nil, roomy.message(planOf(typ), addressIn(again)) == nil, "%v from %x", typ, packed)
	if referenceDecode(packed, want) != nil || findKnownFault(&reader{in: packed}) != nil {
		return
	}
	if err == nil && !reflect.DeepEqual(got, again.Interface()) {
		require.Equal(t, marshal(t, got), marshal(t, again.Interface()), "%v from %x", typ, packed)
	}
	if err != nil {
		require.Regexp(t, integerMisfit, err.Error(), "%v from %x", typ, packed) // the reference cuts it down
	} else if !reflect.DeepEqual(want, got) { // NaN is not equal to itself
		require.Equal(t, marshal(t, want), marshal(t, got), "%v from %x", typ, packed)
	}
}

// findKnownFault looks for what the reference misreads: an integer that turns negative as
// a float, a key that comes twice, nil for the field of an embedded pointer, and NaN,
// which cannot be compared inside a map.
func findKnownFault(r *reader) error {
	t, err := r.next()
	isNaN := t.kind == float && (math.IsNaN(math.Float64frombits(t.n)) || t.n>>32 == 0 && math.IsNaN(float64(math.Float32frombits(uint32(t.n)))))
	if t.kind == natural && t.n > math.MaxInt64 || isNaN {
		return errKnownFault
	}
	keys := map[string]bool{}
	for i := uint64(0); t.kind >= array && i < t.n && err == nil; i++ {
		isSmall := t.kind == array && t.n == 3 && i == 1
		if t.kind == mapping {
			key, _ := (&reader{r.in, r.pos}).next()
			err = findKnownFault(r)
			var name string
			if key.kind == blob {
				name = strings.Replace(string(r.body(key)), "mine", "own", 1)
			}
			if keys[name] && key.kind != natural || name == "Base" || name == "Small" {
				return errKnownFault
			}
			keys[name], isSmall = true, name == "N"
		}
		if isSmall && r.peek() == null {
			return errKnownFault
		}
		err = errors.Join(err, findKnownFault(r))
	}
	return err
}

// FuzzBothDecoders gives the same bytes to this package and the reference.
func FuzzBothDecoders(f *testing.F) {
	g := generator{rand.New(rand.NewPCG(3, 4))}
	types := typesOf(sample{}, derived{}, compact{}, []any{}, map[any]any{}, time.Time{})
	for range 100 {
		types = append(types, g.typ(g.IntN(3)))
	}
	for i, typ := range types {
		v := reflect.New(typ)
		if typ != reflect.TypeFor[sample]() && typ != reflect.TypeFor[map[any]any]() {
			g.fill(v.Elem())
		}
		if packed := marshal(f, v.Interface()); len(packed) < large {
			f.Add(uint8(i), packed)
		}
	}
	f.Fuzz(func(t *testing.T, i uint8, packed []byte) { compareDecoders(t, packed, types[int(i)%len(types)]) })
}

package codec

import (
	"bytes"
	"container/list"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"math/big"
	"net"
	"net/mail"
	"net/netip"
	"net/url"
	"reflect"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

// These test the rule that a value arrives equal, or is refused before it is sent.

var (
	noon     = time.Unix(1800000000, 5)
	loopback = netip.MustParseAddr("127.0.0.1")
)

func refusedAt[T any](t *testing.T, v T, words ...string) {
	t.Helper()
	err := encodeErr(v)
	require.ErrorIs(t, err, fs.ErrInvalid)
	for _, word := range words {
		require.ErrorContains(t, err, word)
	}
}

func arrivesAs[T any](t *testing.T, v, want T) {
	t.Helper()
	packed, err := encode(v, DefaultMaxSize)
	require.NoError(t, err)
	decodes(t, packed, want)
}

// keepsItsBytes also requires that v arrives.
func keepsItsBytes[T any](t *testing.T, v *T) {
	t.Helper()
	sameAsMsgpack(t, v)
	roundTrip(t, v)
}

type (
	stamped struct {
		time.Time
		ID int
	}
	generic[T any] struct {
		netip.Addr
		Value T
	}
	onlyAddr struct{ netip.Addr }
	// ownBinary and ownGeneric have marshalers of their own, which hide the embedded ones.
	ownBinary struct {
		netip.Addr
		N byte
	}
	ownGeneric[T any] struct {
		netip.Addr
		N byte
	}
	// ownText has its own too, but package msgpack prefers the embedded MarshalBinary.
	ownText struct {
		netip.Addr
		Name string
	}
)

func (o ownBinary) MarshalBinary() ([]byte, error)      { return []byte{o.N}, nil }
func (o *ownBinary) UnmarshalBinary(b []byte) error     { o.N = b[0]; return nil }
func (o *ownGeneric[T]) MarshalBinary() ([]byte, error) { return []byte{o.N}, nil }
func (o *ownGeneric[T]) UnmarshalBinary(b []byte) error { o.N = b[0]; return nil }
func (o ownText) MarshalText() ([]byte, error)          { return fmt.Append(nil, o.Addr, "/", o.Name), nil }

func (o *ownText) UnmarshalText(b []byte) error {
	addr, name, _ := strings.Cut(string(b), "/")
	o.Name = name
	return o.Addr.UnmarshalText([]byte(addr))
}

func TestPromotedMarshalerDoesNotStandForTheWhole(t *testing.T) {
	roundTrip(t, stamped{noon, 7})
	roundTrip(t, struct{ stamped }{stamped{noon, 7}})
	roundTrip(t, struct{ *stamped }{&stamped{noon, 7}})
	roundTrip(t, generic[string]{loopback, "v"})
	roundTrip(t, ownText{loopback, "name"})
	roundTrip(t, struct{ *big.Int }{big.NewInt(3)})
	roundTrip(t, struct{ *big.Int }{})
	roundTrip(t, struct {
		*url.URL
		N int
	}{N: 1})
	roundTrip(t, struct {
		selfEncoded
		N int
	}{selfEncoded{"\x81\xa1N\x02"}, 1})
	roundTrip(t, struct {
		S stamped `msgpack:",omitempty"` // whose IsZero is promoted too
	}{stamped{ID: 7}})
}

func TestMarshalerThatStandsForTheWholeKeepsItsBytes(t *testing.T) {
	keepsItsBytes(t, &onlyAddr{loopback})
	keepsItsBytes(t, &struct{ onlyAddr }{onlyAddr{loopback}})
	keepsItsBytes(t, &struct{ time.Time }{noon.UTC()})
	keepsItsBytes(t, &ownBinary{N: 7})
	keepsItsBytes(t, &ownGeneric[int]{N: 7})
	keepsItsBytes(t, &struct {
		sync.Mutex
		netip.Addr
	}{Addr: loopback})
}

type day time.Time

func TestWhatTheFirstReleaseStoredStillDecodes(t *testing.T) {
	decodes(t, marshal(t, stamped{noon.UTC(), 7}), stamped{Time: noon.UTC()})
	decodes(t, marshal(t, struct{ stamped }{stamped{noon.UTC(), 7}}), struct{ stamped }{stamped{Time: noon.UTC()}})
	decodes(t, marshal(t, ownText{loopback, "name"}), ownText{Addr: loopback})
	decodes(t, marshal(t, struct{ D day }{day(noon)}), struct{ D day }{})
	type custom struct {
		selfEncoded
		N int
	}
	decodes(t, []byte("\x81\xa1N\x02"), custom{selfEncoded: selfEncoded{"\x81\xa1N\x02"}})
}

func TestTypeDefinedAsTimeArrives(t *testing.T) {
	require.NoError(t, CheckType[day]())
	roundTrip(t, day(noon))
	roundTrip(t, map[string][]*day{"k": {new(day(noon)), nil}})
	roundTrip(t, struct{ day }{day(noon)})
	roundTrip(t, struct {
		D day `msgpack:",omitempty"`
	}{day(noon)})
	keepsItsBytes(t, &struct{ D day }{})
	keepsItsBytes(t, &struct{ day }{})
}

type secret struct{ n int }

func TestStructThatExportsNothingIsRefusedUnlessZero(t *testing.T) {
	var counter struct{ Hits atomic.Int64 }
	keepsItsBytes(t, &counter)
	counter.Hits.Add(1)
	refusedAt(t, &counter, "at Hits:", "atomic.Int64", "export its fields", `msgpack:"-"`)
	refusedAt(t, struct{ All []map[string]*secret }{[]map[string]*secret{nil, {"k": {1}}}}, `at All[1]["k"]:`)
	refusedAt(t, map[secret]int{{1}: 1}, "a key")
	refusedAt(t, slog.Int("status", 200), "at Value:", "slog.Value")
	refusedAt(t, []any{secret{1}}, "at [0]:")
	type embeds struct {
		secret
		*bytes.Buffer
		Name string
	}
	keepsItsBytes(t, &embeds{Name: "n"})
	refusedAt(t, embeds{secret: secret{1}}, "at secret:")
	refusedAt(t, embeds{Buffer: bytes.NewBufferString("x")}, "at Buffer:")
	queue, table := list.New(), new(sync.Map)
	queue.PushBack(1)
	table.Store(1, 2)
	for _, v := range []any{queue, table, time.Local, time.UTC, url.User("me"), reflect.ValueOf(1), strings.NewReader("x")} {
		refusedAt(t, struct{ V any }{v}, "at V")
	}
}

func TestLocksPassEvenWhenHeld(t *testing.T) {
	type guarded struct {
		sync.Mutex
		Index sync.RWMutex
		N     int
	}
	g := &guarded{N: 1}
	g.Lock()
	g.Index.RLock()
	sameAsMsgpack(t, g)
	arrivesAs(t, g, &guarded{N: 1})
}

type coded struct{ Code int }

func (c coded) Error() string { return fmt.Sprint("code ", c.Code) }

func TestErrorsTravelAsText(t *testing.T) {
	dial := &net.OpError{Op: "dial", Net: "unix", Addr: &net.UnixAddr{Name: strings.Repeat("n", large)}, Err: syscall.ENOENT}
	for _, err := range []error{errors.New("boom"), fmt.Errorf("a: %w", fs.ErrExist), errors.Join(fs.ErrExist), context.DeadlineExceeded, syscall.ENOENT, dial} {
		arrivesAs(t, map[string]any{"err": err}, map[string]any{"err": err.Error()})
		type outcome struct {
			Err error `msgpack:",omitempty"`
		}
		arrivesAs(t, outcome{err}, outcome{errors.New(err.Error())})
	}
	arrivesAs[any](t, errors.New("boom"), "boom")
	sameAsMsgpack(t, []any{coded{1}}) // whose fields lose nothing
}

type money struct {
	Cents    int
	Currency string
}

func (m money) IsZero() bool { return m.Cents == 0 }

func TestOmitemptyLosesNothing(t *testing.T) {
	type options struct {
		Addr  netip.Addr `msgpack:",omitempty"`
		Big   big.Int    `msgpack:",omitempty"`
		Price money      `msgpack:",omitempty"`
		Extra any        `msgpack:",omitempty"`
		When  *time.Time `msgpack:",omitempty"`
		Inner struct {
			Addr netip.Addr `msgpack:",omitempty"`
		} `msgpack:",omitempty"`
		Secret secret `msgpack:",omitempty"`
	}
	keepsItsBytes(t, &options{})
	sameAsMsgpack(t, &options{When: &time.Time{}, Extra: []int{}})
	full := options{Addr: loopback, Big: *big.NewInt(1), Price: money{0, "EUR"}, Extra: false}
	full.Inner.Addr = loopback
	roundTrip(t, full)
	refusedAt(t, options{Secret: secret{1}}, "at Secret:")
}

type (
	writeOnly struct{ N int }
	readOnly  int
)

func (writeOnly) MarshalText() ([]byte, error) { return []byte("text"), nil }
func (r *readOnly) UnmarshalText([]byte) error { *r = -1; return nil }

func TestInterfaceWithMethodsIsRefusedUnlessItsValueCanBeMade(t *testing.T) {
	type labelled struct{ Label fmt.Stringer }
	refusedAt(t, labelled{loopback}, "at Label:", "fmt.Stringer", "netip.Addr")
	refusedAt(t, labelled{time.Second}, "at Label:")
	keepsItsBytes(t, &labelled{})
	keepsItsBytes(t, &labelled{noon})
}

func TestHalfAMarshaler(t *testing.T) {
	packed, err := encode(writeOnly{1}, DefaultMaxSize)
	require.NoError(t, err)
	decodes(t, packed, "text")
	refuses[writeOnly](t, packed)
	require.ErrorIs(t, CheckReadable[writeOnly](packed), fs.ErrInvalid)
	roundTrip(t, readOnly(5))
	decodes(t, packed, readOnly(-1))
}

func TestKeysInsideAnInterface(t *testing.T) {
	arrivesAs(t, map[string]any{"h": map[int]int{200: 1}}, map[string]any{"h": map[any]any{uint8(200): int8(1)}})
	roundTrip[any](t, map[any]any{"name": true, false: "x", 1.5: nil})
	arrivesAs(t, []any{map[netip.Addr]bool{loopback: true}}, []any{map[string]any{"\x7f\x00\x00\x01": true}})
	roundTrip(t, map[Small]int{{1}: 2})
	roundTrip(t, map[any]int{nil: 1, "": 2})
	refusedAt(t, struct{ V any }{map[Small]int{{1}: 2}}, "at V[a key]:", "strings or integers")
	refusedAt(t, struct{ V any }{map[any]int{nil: 1}}, "at V[a key]:")
	refusedAt(t, map[any]int{[1]int{1}: 1}, "a key")
	refusedAt(t, map[any]int{1: 1, int8(1): 2}, "two keys")
	refusedAt(t, map[time.Time]int{noon.UTC(): 1, noon.In(time.FixedZone("east", 1)): 2}, "two keys")
}

func TestLargeIntegerKeepsItsSignAsAFloat(t *testing.T) {
	decodes(t, marshal(t, uint64(math.MaxUint64)), 1.8446744073709552e19)
	decodes(t, marshal(t, []uint64{1 << 63}), []float32{1 << 63})
	decodes(t, marshal(t, []any{float32(1), -2, 3.5}), []float64{1, -2, 3.5})
}

func TestValuesWithoutAnAddressFindTheirMethods(t *testing.T) {
	home := url.URL{Scheme: "https", Host: "example.com", User: url.User("me")}
	roundTrip(t, map[string]url.URL{"home": home})
	roundTrip(t, map[int][1]struct{ N big.Int }{1: {{*big.NewInt(2)}}})
	arrivesAs(t, []any{home}, []any{[]byte(home.String())})
}

func TestKindsThatCannotTravelAreNamed(t *testing.T) {
	refusedAt(t, slog.NewRecord(noon, slog.LevelInfo, "m", 1), "slog.Record", "at PC:", "uintptr")
	refusedAt(t, struct{ Done chan int }{}, "at Done:", "chan int", `msgpack:"-"`)
	refusedAt(t, []complex64{1}, "at [0]:", "complex64")
	refusedAt(t, struct{ S selfEncoded }{}, "at S:", "nothing to encode")
}

type number int

func TestEmbeddedFieldsArrive(t *testing.T) {
	roundTrip(t, struct{ *hidden }{&hidden{1}})
	roundTrip(t, struct{ *hidden }{})
	roundTrip(t, struct{ *sample }{})
	roundTrip(t, struct{ number }{1})
	type shadows struct {
		Small
		N string `msgpack:",omitempty"`
	}
	roundTrip(t, shadows{Small{1}, "outer"})
	roundTrip(t, shadows{Small: Small{1}})
	decodes(t, marshal(t, map[string]string{"N": "outer"}), shadows{N: "outer"})
	type forced struct {
		N     int
		Small `msgpack:",inline"`
	}
	keepsItsBytes(t, &forced{N: 1})
	refusedAt(t, forced{1, Small{2}}, "at Small.N:", "rename")
	type linked struct {
		*linked
		N int
	}
	roundTrip(t, linked{&linked{N: 2}, 1})
}

func TestCommonTypesOfTheStandardLibraryArrive(t *testing.T) {
	keepsItsBytes(t, &struct {
		Prefix  netip.Prefix
		Port    netip.AddrPort
		Net     net.IPNet
		MAC     net.HardwareAddr
		Query   url.Values
		Mail    mail.Address
		Null    sql.NullTime
		JSON    json.RawMessage
		Raw     msgpack.RawMessage
		Ratio   *big.Rat
		Pattern *regexp.Regexp
		Level   slog.Level
		Mode    fs.FileMode
	}{
		netip.PrefixFrom(loopback, 8), netip.AddrPortFrom(loopback, 80), net.IPNet{IP: net.IPv6loopback, Mask: net.CIDRMask(8, 128)},
		net.HardwareAddr{1, 2}, url.Values{"q": {"a"}}, mail.Address{Name: "n"}, sql.NullTime{Time: noon, Valid: true}, []byte("{}"),
		marshal(t, noon), big.NewRat(1, 3), regexp.MustCompile("a+"), slog.LevelWarn, fs.ModeDir,
	})
	sameAsMsgpack(t, big.NewFloat(1.5))
	for _, x := range []*big.Float{big.NewFloat(0.1), new(big.Float).SetPrec(500).SetRat(big.NewRat(-1, 3)), big.NewFloat(math.Inf(1))} {
		packed, err := encode(x, DefaultMaxSize)
		require.NoError(t, err)
		got, err := decode[*big.Float](t, packed)
		require.NoError(t, err)
		require.Zero(t, x.Cmp(got), x)
	}
}

func TestFunctionsRegisteredWithMsgpackAreUsed(t *testing.T) {
	type opaque struct{ n int }
	msgpack.Register(opaque{},
		func(e *msgpack.Encoder, v reflect.Value) error { return e.Encode(v.Interface().(opaque).n) },
		func(d *msgpack.Decoder, v reflect.Value) error { return d.Decode(&v.Addr().Interface().(*opaque).n) })
	keepsItsBytes(t, &struct{ O []opaque }{[]opaque{{7}}})
}

type selfPointing struct {
	store [4]byte
	text  []byte
}

func (s *selfPointing) UnmarshalText(b []byte) error {
	s.text = s.store[:copy(s.store[:], b)]
	return nil
}

func TestUnmarshalerMayKeepAPointerIntoItsValue(t *testing.T) {
	first, err := decode[selfPointing](t, marshal(t, "aaaa"))
	require.NoError(t, err)
	all, err := decode[map[int]selfPointing](t, marshal(t, map[int]string{1: "bbbb", 2: "cccc"}))
	require.NoError(t, err)
	require.Equal(t, "aaaabbbbcccc", string(first.text)+string(all[1].text)+string(all[2].text))
}

func TestDecodeErrorNamesTheField(t *testing.T) {
	_, err := decode[struct{ Items []map[string]Small }](t, marshal(t, map[string]any{"Items": []any{nil, map[string]any{"a\x1b": map[string]int{"N": 300}}}}))
	require.ErrorContains(t, err, `at Items[1]["a\x1b"].N: 300 does not fit int8`)
}

// The marshaler of retries writes nothing for its usual value, which is not zero.
type retries int

func (r retries) MarshalBinary() ([]byte, error) {
	if r == 3 {
		return nil, nil
	}
	return []byte{byte(r)}, nil
}

func (r *retries) UnmarshalBinary(b []byte) error {
	if *r = 3; len(b) > 0 {
		*r = retries(b[0])
	}
	return nil
}

func TestValueThatMarshalsToNothingArrives(t *testing.T) {
	roundTrip(t, []retries{0, 3, 5})
	roundTrip(t, struct{ R *retries }{new(retries(3))})
}

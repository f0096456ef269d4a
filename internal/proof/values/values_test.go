package values_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

type (
	stamped struct {
		time.Time
		ID int
	}
	day time.Time

	// odd has a field for each sort of value that package msgpack would lose or fail on.
	odd struct {
		Stamped  stamped
		Day      day
		Addr     netip.Addr `msgpack:",omitempty"`
		URLs     map[string]url.URL
		Details  map[string]any
		Counters []atomic.Int64
		Attrs    []slog.Attr
		Stringer fmt.Stringer
	}

	large struct {
		Before int
		Text   string
		Parts  [][]byte
		Named  map[string]string
		After  string
	}
)

var (
	oddEchoer   = echoer[odd]("odd")
	largeEchoer = echoer[large]("large")
	noon        = time.Unix(1800000000, 5)
)

func TestOddValuesArrive(t *testing.T) {
	t.Parallel()
	sent := odd{
		Stamped: stamped{noon, 7}, Day: day(noon), Addr: netip.MustParseAddr("127.0.0.1"),
		URLs:    map[string]url.URL{"home": {Scheme: "file", Path: "/a b"}},
		Details: map[string]any{"err": errors.New("boom"), "codes": map[int]string{200: "ok"}},
	}
	want := sent
	want.Details = map[string]any{"err": "boom", "codes": map[any]any{uint8(200): "ok"}}
	for name, echo := range ways[odd](t, oddEchoer) {
		back, err := echo(proctest.Context(t), sent)
		require.NoError(t, err, name)
		assert.Equal(t, want, back, name)
	}
}

func TestValueThatWouldLoseAPartIsRefusedAndHarmsNothing(t *testing.T) {
	t.Parallel()
	counters := make([]atomic.Int64, 2)
	counters[1].Store(1)
	for name, echo := range ways[odd](t, oddEchoer) {
		for words, v := range map[string]odd{
			"Counters[1]: atomic.Int64":  {Counters: counters},
			"Attrs[0].Value: slog.Value": {Attrs: []slog.Attr{slog.Int("status", 200)}},
			"Stringer":                   {Stringer: &url.URL{Path: "x"}},
			"PC":                         {Details: map[string]any{"record": slog.NewRecord(noon, slog.LevelInfo, "text", 1)}},
		} {
			_, err := echo(proctest.Context(t), v)
			require.ErrorIs(t, err, fs.ErrInvalid, name)
			assert.ErrorContains(t, err, words, name)
		}
		back, err := echo(proctest.Context(t), odd{Stamped: stamped{noon, 1}})
		require.NoError(t, err, name)
		assert.Equal(t, 1, back.Stamped.ID, name)
	}
}

// The sizes lie on both sides of a pipe's frame, of a field that is sent without a copy, and of a segment.
func TestLargeFieldsArrive(t *testing.T) {
	t.Parallel()
	for name, echo := range ways[large](t, largeEchoer) {
		for _, size := range []int{1000, 16<<10 - 1, 16 << 10, 32 << 10, 1<<20 + 1} {
			text := func(seed string) string { return strings.Repeat(seed, size)[:size] }
			sent := large{size, text("abc"), [][]byte{[]byte(text("defgh")), {1}, []byte(text("ijklmno"))}, map[string]string{"k": text("pq")}, "end"}
			back, err := echo(proctest.Context(t), sent)
			require.NoError(t, err, name)
			require.True(t, assert.ObjectsAreEqual(sent, back), "%s, size %d", name, size)
		}
	}
}

var leaver = proctest.NewRole("leaver", func(args []string) {
	m := proctest.Must(mailbox.Create[map[string]any]("box", 1, mailbox.Dir(args[0]), mailbox.Persistent()))
	proctest.Check(m.TrySend(map[string]any{"Blob": bytes.Repeat([]byte("abc"), 100_000), "Count": uint64(math.MaxUint64), "Level": textOnly(3)}))
})

type textOnly int

func (n textOnly) MarshalText() ([]byte, error) { return fmt.Append(nil, "level ", int(n)), nil }

func TestStoredValueArrivesAsAnotherTypeAfterItsSenderHasEnded(t *testing.T) {
	t.Parallel()
	type other struct {
		Blob, Level string
		Count       float64
	}
	dir := t.TempDir()
	leaver.Start(t, nil, dir).Wait()
	m, err := mailbox.TryOpen[other]("box", mailbox.Dir(dir))
	require.NoError(t, err)
	defer m.Close()
	got, err := m.TryReceive()
	require.NoError(t, err)
	assert.True(t, got == other{strings.Repeat("abc", 100_000), "level 3", math.MaxUint64}, "%.40v", got)
}

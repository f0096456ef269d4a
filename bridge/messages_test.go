package bridge_test

import (
	"bytes"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/bridge"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func numbers(n int) (values []int, packed [][]byte) {
	for i := range n {
		values, packed = append(values, i), append(packed, pack(i))
	}
	return values, packed
}

func TestWithoutFaultsMessagesArriveOnceAndInOrder(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a, b := n.machine(), n.machine()
	a.Capacity = 100
	exporting, importing := a.start(bridge.Export, "jobs"), b.start(bridge.Import, "jobs")
	out, in := open[int](a, "jobs"), create[int](b, "jobs", 100)
	assert.Equal(t, 100, proctest.Must(out.Stats()).Capacity)

	values, _ := numbers(3000)
	proctest.Must(out.SendBatch(n.ctx, values))
	require.NoError(t, out.Seal())
	require.NoError(t, exporting.wait(), "a sealed mailbox ends the export")
	for _, want := range values {
		require.Equal(t, want, proctest.Must(in.Receive(n.ctx)))
	}
	require.NoError(t, importing.stop())
	assert.Zero(t, length(in))
	eventually(t, func() bool { return n.stream().State.Msgs == 0 }, "the stream keeps nothing that was imported")
}

func TestMoreBytesThanAServerWillQueueGetAcross(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a, b := n.machine(), n.machine()
	exporting := a.start(bridge.Export, "jobs")
	out, in := open[[]byte](a, "jobs"), create[[]byte](b, "jobs", 100)
	const count, size = 70, 1_000_000
	for i := range count {
		require.NoError(t, out.Send(n.ctx, bytes.Repeat([]byte{byte(i)}, size)))
	}
	require.NoError(t, out.Seal())
	require.NoError(t, exporting.wait())
	b.start(bridge.Import, "jobs")
	for i := range count {
		require.Equal(t, size, bytes.Count(receive(t, in), []byte{byte(i)}))
	}
	assert.Zero(t, n.server.NumSlowConsumers())
}

func TestPayloadsArePlainMsgpackInAStreamThatExists(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	stream := proctest.Must(n.js.CreateStream(n.ctx, jetstream.StreamConfig{Name: "MINE", Subjects: []string{"jobs", "other"}}))
	a := n.machine()
	exporting := a.start(bridge.Export, "jobs")
	type job struct{ ID int }
	require.NoError(t, open[job](a, "jobs").Send(n.ctx, job{7}))
	require.NoError(t, open[string](a, "jobs").Send(n.ctx, "text"))
	require.NoError(t, open[[]byte](a, "jobs").Send(n.ctx, []byte{1, 2}))
	require.NoError(t, open[int](a, "jobs").Seal())
	require.NoError(t, exporting.wait())

	for i, want := range []string{"\x81\xa2ID\x07", "\xa4text", "\xc4\x02\x01\x02"} {
		msg := proctest.Must(stream.GetMsg(n.ctx, uint64(i+1)))
		assert.Equal(t, want, string(msg.Data))
		assert.Empty(t, msg.Header)
	}
	assert.Equal(t, 1, proctest.Must(n.js.AccountInfo(n.ctx)).Streams)
}

func TestSubjectsThatLookAlikeGetStreamsOfTheirOwn(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a := n.machine()
	for subject, stream := range map[string]string{"a.b": "pipepost_a_b", "a_b": "pipepost_a=5Fb", "é": "pipepost_=C3=A9"} {
		a.start(bridge.Export, subject)
		a.logged(stream, 1)
		assert.Equal(t, stream, proctest.Must(n.js.StreamNameBySubject(n.ctx, subject)))
	}
}

func TestExportSetsAsideWhatCannotBeStored(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		limit  int
		reason string
	}{"server": {maxPayload, "maximum payload"}, "stream": {100_000, "exceeds maximum"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			if name == "stream" {
				proctest.Must(n.js.CreateStream(n.ctx, jetstream.StreamConfig{Name: "SMALL", Subjects: []string{"jobs"}, MaxMsgSize: int32(c.limit)}))
			}
			a, b := n.machine(), n.machine()
			a.start(bridge.Export, "jobs")
			b.start(bridge.Import, "jobs")
			out, in := open[msgpack.RawMessage](a, "jobs"), create[msgpack.RawMessage](b, "jobs", 8)
			fits, over, malformed := packedSize(c.limit), packedSize(c.limit+1), []byte{0xc1}
			proctest.Must(out.SendBatch(n.ctx, []msgpack.RawMessage{malformed, fits, over, pack("last")}))

			assert.True(t, bytes.Equal(fits, receive(t, in)))
			assert.EqualValues(t, pack("last"), receive(t, in))
			aside := open[reject](a, "jobs.rejected")
			assert.Equal(t, malformed, receive(t, aside).Data)
			got := receive(t, aside)
			assert.True(t, bytes.Equal(over, got.Data))
			assert.Equal(t, "jobs", got.Subject)
			assert.Contains(t, got.Reason, c.reason)
			a.logged("set a message aside", 2)
		})
	}
}

func TestExportWaitsForRoomInAFullStream(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	proctest.Must(n.js.CreateStream(n.ctx, jetstream.StreamConfig{
		Name: "SMALL", Subjects: []string{"jobs"}, MaxMsgs: 20,
		Retention: jetstream.WorkQueuePolicy, Discard: jetstream.DiscardNew,
	}))
	a, b := n.machine(), n.machine()
	a.start(bridge.Export, "jobs")
	values, _ := numbers(30)
	proctest.Must(open[int](a, "jobs").SendBatch(n.ctx, values))
	a.logged("maximum messages exceeded", 1)

	b.start(bridge.Import, "jobs")
	in := create[int](b, "jobs", mailbox.Unbounded)
	var got []int
	for range values {
		got = append(got, receive(t, in))
	}
	assert.Equal(t, values, got)
}

func TestAStreamThatIsDeletedIsMadeAgain(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a, b := n.machine(), n.machine()
	b.Timeout = time.Second
	a.start(bridge.Export, "jobs")
	b.start(bridge.Import, "jobs")
	out, in := open[int](a, "jobs"), create[int](b, "jobs", 1)
	a.logged("exporting", 1)
	b.logged("importing", 1)
	require.NoError(t, n.js.DeleteStream(n.ctx, "pipepost_jobs"))
	require.NoError(t, out.Send(n.ctx, 1))
	assert.Equal(t, 1, receive(t, in))
}

func TestImportSetsAsideWhatCannotBeDelivered(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	b := n.machine()
	in := create[string](b, "jobs", 8, mailbox.MaxSize(2000), mailbox.MaxBytes(1000))
	b.start(bridge.Import, "jobs")
	b.logged("importing", 1)
	bad := []reject{
		{Reason: "not msgpack", Data: []byte(`{"json": true}`)},
		{Reason: "not msgpack", Data: []byte{}},
		{Reason: "cut short", Data: []byte{0xdd, 0xff, 0xff, 0xff, 0xff}}, // claims 4 billion items
		{Reason: "nested", Data: append(bytes.Repeat([]byte{0x91}, 500_000), 0)},
		{Reason: "limit is 2000", Data: pack(strings.Repeat("x", 2001))},
		{Reason: "MaxBytes", Data: pack(strings.Repeat("x", 1500))},
	}
	for _, r := range bad {
		n.publish(r.Data)
	}
	n.publish(pack("good"))

	assert.Equal(t, "good", receive(t, in))
	aside := open[reject](b, "jobs.rejected")
	for _, want := range bad {
		got := receive(t, aside)
		assert.True(t, bytes.Equal(want.Data, got.Data))
		assert.Contains(t, got.Reason, want.Reason)
	}
	b.logged("set a message aside", len(bad))
	eventually(t, func() bool { return n.stream().State.Msgs == 0 })
}

func TestAMessageThatCannotBeSetAsideStaysWhereItWas(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a := n.machine()
	in := create[int](a, "jobs", 1)
	importing := a.start(bridge.Import, "jobs")
	a.logged("importing", 1)
	require.NoError(t, mailbox.Remove("jobs.rejected", mailbox.Dir(a.Dir)))
	n.publish([]byte("first"))
	assert.Equal(t, "first", string(receive(t, open[reject](a, "jobs.rejected")).Data), "it is made again")
	require.NoError(t, mailbox.Remove("jobs.rejected", mailbox.Dir(a.Dir)))
	create[int](a, "jobs.rejected", 1) // which is not persistent
	n.publish([]byte("second"))
	require.ErrorContains(t, importing.wait(), "cannot set a message aside")
	eventually(t, func() bool { return n.stream().State.FirstSeq == 2 })
	assert.EqualValues(t, 1, n.stream().State.Msgs)
	assert.Zero(t, length(in))

	b := n.machine()
	exporting := b.start(bridge.Export, "jobs")
	b.logged("exporting", 1)
	require.NoError(t, mailbox.Remove("jobs.rejected", mailbox.Dir(b.Dir)))
	create[int](b, "jobs.rejected", 1)
	out := open[[]byte](b, "jobs")
	require.NoError(t, out.Send(n.ctx, make([]byte, maxPayload)))
	require.ErrorContains(t, exporting.wait(), "cannot set a message aside")
	assert.Equal(t, 1, length(out))
}

func TestAFullMailboxHoldsTheImportBack(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		capacity, holds int
		maxBytes        int64
	}{"rendezvous": {0, 0, 1000}, "capacity": {4, 4, 1000}, "MaxBytes": {4, 3, 3}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			b := n.machine()
			in := create[int](b, "jobs", c.capacity, mailbox.MaxBytes(c.maxBytes))
			b.start(bridge.Import, "jobs")
			b.logged("importing", 1)
			values, packed := numbers(50)
			n.publish(packed...)

			eventually(t, func() bool {
				info := n.consumer()
				return length(in) == c.holds && info.NumAckPending == 1 && int(info.NumPending) == len(values)-c.holds-1
			}, "all but one message stay in the stream")
			for _, want := range values {
				require.Equal(t, want, receive(t, in))
			}
		})
	}
}

func TestJetStreamIsToldOfAMessageThatWaitsForRoom(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	b := n.machine()
	b.Timeout = time.Second
	in := create[int](b, "jobs", mailbox.Rendezvous)
	acks := proctest.Must(n.nc.SubscribeSync("$JS.ACK.>"))
	b.start(bridge.Import, "jobs")
	b.logged("importing", 1)
	n.publish(pack(1))
	next := func() string { return string(proctest.Must(acks.NextMsgWithContext(n.ctx)).Data) }
	for range 5 { // past the consumer's AckWait
		require.Equal(t, "+WPI", next())
	}
	assert.Equal(t, 1, receive(t, in))
	for ack := next(); ack != "+ACK"; ack = next() {
		require.Equal(t, "+WPI", ack)
	}
}

func TestImportersShareASubjectAndAStuckOneHoldsLittle(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	b, c := n.machine(), n.machine()
	stuck, free := create[int](b, "jobs", 2), create[int](c, "jobs", mailbox.Unbounded)
	importing := b.start(bridge.Import, "jobs")
	b.logged("importing", 1)
	values, packed := numbers(100)
	n.publish(packed...)
	eventually(t, func() bool { return n.consumer().Delivered.Stream == 3 })

	c.start(bridge.Import, "jobs")
	for _, want := range values[3:] {
		require.Equal(t, want, receive(t, free))
	}
	require.NoError(t, importing.stop())
	assert.Equal(t, 2, receive(t, free), "the message that found no room is handed back")
	assert.Equal(t, []int{0, 1}, []int{receive(t, stuck), receive(t, stuck)})
}

func TestImportOutlastsItsMailbox(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	b := n.machine()
	importing := b.start(bridge.Import, "jobs")
	b.logged("waiting for the mailbox", 1)
	first := create[int](b, "jobs", mailbox.Rendezvous)
	b.logged("importing", 1)
	n.publish(pack(1), pack(2))
	assert.Equal(t, 1, receive(t, first))
	require.NoError(t, first.Close())

	second := create[int](b, "jobs", 1)
	assert.Equal(t, 2, receive(t, second))
	require.NoError(t, second.Seal())
	n.publish(pack(3))
	require.ErrorIs(t, importing.wait(), mailbox.ErrSealed)
	eventually(t, func() bool { return n.stream().State.FirstSeq == 3 })
	assert.EqualValues(t, 1, n.stream().State.Msgs)
}

func TestWhatWaitingCannotMendIsAnError(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a := n.machine()
	create[int](a, "owned", 1)
	require.ErrorIs(t, a.start(bridge.Export, "owned").wait(), mailbox.ErrNotOwner)
	require.ErrorContains(t, a.start(bridge.Proxy, "owned").wait(), "another process owns the mailbox")

	removed := a.start(bridge.Export, "removed")
	a.logged("stream=pipepost_removed", 1)
	require.NoError(t, mailbox.Remove("removed", mailbox.Dir(a.Dir)))
	require.ErrorIs(t, removed.wait(), mailbox.ErrGone)

	proctest.Must(n.js.CreateStream(n.ctx, jetstream.StreamConfig{Name: "MINE", Subjects: []string{"jobs"}}))
	proctest.Must(n.js.CreateConsumer(n.ctx, "MINE", jetstream.ConsumerConfig{Durable: "pipepost_jobs", MaxDeliver: 3}))
	create[int](a, "jobs", 1)
	require.ErrorContains(t, a.start(bridge.Import, "jobs").wait(), "could lose messages")

	a.Replicas = 3
	require.ErrorContains(t, a.start(bridge.Export, "alone").wait(), "non-clustered")

	c := newNetwork(t, func(o *server.Options) { o.JetStream = false }).machine()
	c.start(bridge.Export, "jobs")
	c.logged("is JetStream enabled?", 1)
}

var everyBridge = map[string]bridgeFunc{"export": bridge.Export, "import": bridge.Import, "expose": bridge.Expose, "proxy": bridge.Proxy}

func TestBadArgumentsAreRefused(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	for name, run := range everyBridge {
		for _, subject := range []string{"", "a b", "a..b", ".a", "a.", "a.*", "a.>", "a\r\nPUB", strings.Repeat("x", 1025)} {
			assert.ErrorIs(t, run(n.ctx, n.nc, subject, subject, bridge.Config{}), fs.ErrInvalid, "%s %q", name, subject)
		}
		for _, c := range []bridge.Config{{Replicas: -1}, {Replicas: 6}, {Timeout: time.Millisecond}, {CallTimeout: -1}} {
			assert.ErrorIs(t, run(n.ctx, n.nc, "x", "x", c), fs.ErrInvalid, "%s %+v", name, c)
		}
		assert.ErrorIs(t, run(n.ctx, nil, "x", "x", bridge.Config{}), fs.ErrInvalid)
	}
}

func TestClosingTheConnectionEndsABridge(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	for name, run := range everyBridge {
		a := n.machine()
		if name == "import" || name == "expose" {
			create[int](a, name, 1)
		}
		r := a.start(run, name)
		a.logged("msg="+strings.TrimSuffix(name, "e")+"ing", 1)
		a.nc.Close()
		assert.ErrorIs(t, r.wait(), nats.ErrConnectionClosed, name)
	}
}

package bridge_test

import (
	"bytes"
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

type (
	streamConfig   = jetstream.StreamConfig
	consumerConfig = jetstream.ConsumerConfig
)

// addStream makes the stream MINE, which stores "jobs" unless c has subjects.
func (n *network) addStream(c streamConfig) jetstream.Stream {
	if c.Name = "MINE"; c.Subjects == nil {
		c.Subjects = []string{"jobs"}
	}
	stream, err := n.js.CreateStream(n.ctx, c)
	require.NoError(n.t, err)
	return stream
}

func (n *network) addConsumer(c consumerConfig) {
	var err error
	if c.DeliverSubject == "" {
		_, err = n.js.CreateConsumer(n.ctx, "MINE", c)
	} else {
		_, err = n.js.CreatePushConsumer(n.ctx, "MINE", c)
	}
	require.NoError(n.t, err)
}

// backlog makes a persistent mailbox that holds the numbers below count.
func backlog(m *machine, name string, count int) *mailbox.Mailbox[int] {
	box := create[int](m, name, mailbox.Unbounded, mailbox.Persistent())
	values, _ := numbers(count)
	proctest.Must(box.SendBatch(proctest.Context(m.t), values))
	return box
}

// importsInOrder starts an import, and requires the numbers below count from it.
func (m *machine) importsInOrder(count int) {
	m.t.Helper()
	in := create[int](m, "jobs", mailbox.Unbounded)
	m.start(bridge.Import, "jobs")
	receiveInOrder(m.t, in, count)
}

func receiveInOrder(t testing.TB, in *mailbox.Mailbox[int], count int) {
	t.Helper()
	for want := range count {
		require.Equal(t, want, receive(t, in))
	}
}

func TestExportWaitsForAnInterestStreamToHaveAConsumer(t *testing.T) {
	t.Parallel()
	for name, consumers := range map[string][]consumerConfig{
		"none":            nil,
		"another subject": {{Durable: "audit", FilterSubject: "other"}},
		"not durable":     {{Name: "viewer", InactiveThreshold: time.Hour}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			n.addStream(streamConfig{Subjects: []string{"jobs", "other"}, Retention: jetstream.InterestPolicy})
			for _, c := range consumers {
				n.addConsumer(c)
			}
			a := n.machine()
			out := backlog(a, "jobs", 100)
			a.start(bridge.Export, "jobs")
			a.logged("interest retention and no durable consumer of jobs", 1)
			assert.Equal(t, 100, length(out))
			assert.Zero(t, n.stream().State.LastSeq)
			n.machine().importsInOrder(100)
		})
	}
}

func TestExportServesAnyDurableConsumerOfAnInterestStream(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		transform *jetstream.SubjectTransformConfig
		consumer  consumerConfig
	}{
		"no filter":   {},
		"wildcard":    {consumer: consumerConfig{FilterSubjects: []string{"a.b", "*"}}},
		"push":        {consumer: consumerConfig{DeliverSubject: "pushed"}},
		"transformed": {&jetstream.SubjectTransformConfig{Source: "*", Destination: "old.{{wildcard(1)}}"}, consumerConfig{FilterSubject: "old.jobs"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			n.addStream(streamConfig{Retention: jetstream.InterestPolicy, SubjectTransform: c.transform})
			c.consumer.Durable = "theirs"
			n.addConsumer(c.consumer)
			a := n.machine()
			require.NoError(t, backlog(a, "jobs", 100).Seal())
			require.NoError(t, a.start(bridge.Export, "jobs").wait())
			assert.EqualValues(t, 100, n.stream().State.Msgs)
			assert.Contains(t, a.log.String(), "an import that starts later will miss those")
		})
	}
}

func TestExportLosesNothingWhenAnInterestStreamLosesItsConsumer(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	stream := n.addStream(streamConfig{Retention: jetstream.InterestPolicy})
	n.addConsumer(consumerConfig{Durable: "pipepost_jobs", FilterSubject: "jobs"})
	a := n.machine()
	a.start(bridge.Export, "jobs")
	a.logged("exporting", 1)
	require.NoError(t, stream.DeleteConsumer(n.ctx, "pipepost_jobs"))
	out := backlog(a, "jobs", 3000)
	a.logged("no durable consumer", 1)
	assert.Equal(t, 3000, length(out))
	n.machine().importsInOrder(3000)
}

func TestExportChecksAStreamThatTakesOverItsSubject(t *testing.T) {
	t.Parallel()
	n := newNetwork(t)
	a := n.machine()
	a.start(bridge.Export, "jobs")
	a.logged("exporting", 1)
	require.NoError(t, n.js.DeleteStream(n.ctx, "pipepost_jobs"))
	n.addStream(streamConfig{Retention: jetstream.InterestPolicy})
	backlog(a, "jobs", 100)
	a.logged("no durable consumer", 1)
	n.machine().importsInOrder(100)
}

func TestAStreamThatMayDropMessagesGetsOneWarning(t *testing.T) {
	t.Parallel()
	for want, c := range map[string]streamConfig{
		"max_msgs 10, because it has discard old":    {MaxMsgs: 10},
		"max_bytes 9000, because it has discard old": {MaxBytes: 9000},
		"max_msgs_per_subject 5":                     {MaxMsgsPerSubject: 5, Discard: jetstream.DiscardNew, MaxMsgs: 1000},
		"max_age 1h":                                 {MaxAge: time.Hour},
		"storage memory":                             {Storage: jetstream.MemoryStorage},
		"persist_mode async":                         {PersistMode: jetstream.AsyncPersistMode},
		"subject_transform":                          {SubjectTransform: &jetstream.SubjectTransformConfig{Destination: "old.>"}},
		"":                                           {MaxMsgs: 1000, MaxBytes: 1 << 20, Discard: jetstream.DiscardNew},
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			n.addStream(c)
			a, b := n.machine(), n.machine()
			require.NoError(t, backlog(a, "jobs", 100).Seal())
			require.NoError(t, a.start(bridge.Export, "jobs").wait())
			create[int](b, "jobs", 1)
			b.start(bridge.Import, "jobs")
			b.logged("importing", 1)
			for _, log := range []string{a.log.String(), b.log.String()} {
				assert.Contains(t, log, want)
				assert.Equal(t, min(len(want), 1), strings.Count(log, "level=WARN"), log)
			}
		})
	}
}

func TestExportRefusesAStreamThatCannotConfirm(t *testing.T) {
	t.Parallel()
	for want, c := range map[string]streamConfig{"no_ack": {NoAck: true}, "allow_msg_counter": {AllowMsgCounter: true}, "sealed": {}} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			if c = n.addStream(c).CachedInfo().Config; want == "sealed" {
				c.Sealed = true // only an update can seal
				proctest.Must(n.js.UpdateStream(n.ctx, c))
			}
			a := n.machine()
			out := backlog(a, "jobs", 10)
			require.ErrorContains(t, a.start(bridge.Export, "jobs").wait(), want)
			assert.Equal(t, 10, length(out))
			assert.Zero(t, n.stream().State.LastSeq)
		})
	}
}

func TestExportSetsAsideWhatAnEmptyStreamCannotHold(t *testing.T) {
	t.Parallel()
	const limit = 100_000
	for name, c := range map[string]struct {
		stream   streamConfig
		overhead int
	}{
		"discard new": {streamConfig{MaxBytes: limit, Discard: jetstream.DiscardNew}, 34},
		"discard old": {streamConfig{MaxBytes: limit}, 34},
		"memory":      {streamConfig{MaxBytes: limit, Discard: jetstream.DiscardNew, Storage: jetstream.MemoryStorage}, 20},
		"account":     {streamConfig{}, 34},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			if name == "account" {
				n.limitAccount(limit)
			}
			n.addStream(c.stream)
			a := n.machine()
			out := create[msgpack.RawMessage](a, "jobs", 2, mailbox.Persistent())
			fits, over := packedSize(limit-c.overhead), packedSize(limit-c.overhead+1)
			proctest.Must(out.SendBatch(n.ctx, []msgpack.RawMessage{fits, over}))
			require.NoError(t, out.Seal())
			require.NoError(t, a.start(bridge.Export, "jobs").wait())

			assert.EqualValues(t, limit, n.stream().State.Bytes, "the first fits exactly, and is not pushed out")
			got := receive(t, open[reject](a, "jobs.rejected"))
			assert.True(t, bytes.Equal(over, got.Data))
			assert.Contains(t, got.Reason, "100000")
		})
	}
}

func (n *network) limitAccount(storage int64) {
	require.NoError(n.t, n.server.GlobalAccount().UpdateJetStreamLimits(map[string]server.JetStreamAccountLimits{
		"": {MaxMemory: -1, MaxStore: storage, MaxStreams: -1, MaxConsumers: -1, MaxAckPending: -1},
	}))
}

func TestAStreamThatFillsKeepsTheOrder(t *testing.T) {
	t.Parallel()
	const count = 600
	for name, c := range map[string]streamConfig{
		"messages":    {MaxMsgs: 100},
		"one message": {MaxMsgs: 1},
		"bytes":       {MaxBytes: 4000},
		"per subject": {MaxMsgsPerSubject: 100, DiscardNewPerSubject: true},
		"account":     {},
		"shared":      {MaxMsgs: 100, Subjects: []string{"jobs", "other"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			if name == "account" {
				n.limitAccount(4000)
			}
			c.Retention, c.Discard = jetstream.WorkQueuePolicy, jetstream.DiscardNew
			subjects := n.addStream(c).CachedInfo().Config.Subjects
			a, b := n.machine(), n.machine()
			for _, subject := range subjects {
				backlog(a, subject, count)
				a.start(bridge.Export, subject)
			}
			a.logged("waiting for room", 1)
			var boxes []*mailbox.Mailbox[int]
			for _, subject := range subjects {
				boxes = append(boxes, create[int](b, subject, mailbox.Unbounded))
				b.start(bridge.Import, subject)
			}
			for _, in := range boxes {
				receiveInOrder(t, in, count)
			}
			assert.NotContains(t, a.log.String(), "will try again")
		})
	}
}

func TestExportWaitsForAFullServer(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, func(o *server.Options) { o.JetStreamMaxStore = 4000 })
	a := n.machine()
	backlog(a, "jobs", 1000)
	a.start(bridge.Export, "jobs")
	a.logged("waiting for room", 1)
	n.machine().importsInOrder(1000)
}

func TestImportKeepsToTheLimitsOnARequest(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		server   server.JSLimitOpts
		consumer *consumerConfig
	}{
		"the server's batch":   {server: server.JSLimitOpts{MaxRequestBatch: 100}},
		"the server's pending": {server: server.JSLimitOpts{MaxAckPending: 10}},
		"batch":                {consumer: &consumerConfig{MaxRequestBatch: 7}},
		"expiry":               {consumer: &consumerConfig{MaxRequestExpires: time.Second}},
		"bytes":                {consumer: &consumerConfig{MaxRequestMaxBytes: 1000}},
		"less than a message":  {consumer: &consumerConfig{MaxRequestMaxBytes: 10}},
		"pending":              {consumer: &consumerConfig{MaxAckPending: 3}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, func(o *server.Options) { o.JetStreamLimits = c.server })
			n.addStream(streamConfig{})
			if c.consumer != nil {
				c.consumer.Durable, c.consumer.FilterSubject = "pipepost_jobs", "jobs"
				n.addConsumer(*c.consumer)
			}
			a, b := n.machine(), n.machine()
			require.NoError(t, backlog(a, "jobs", 300).Seal())
			require.NoError(t, a.start(bridge.Export, "jobs").wait())
			b.importsInOrder(300)
			assert.NotContains(t, b.log.String(), "level=WARN")
		})
	}
}

func TestImportChecksAConsumerThatExists(t *testing.T) {
	t.Parallel()
	later := time.Now().Add(time.Hour)
	for want, c := range map[string]struct {
		refused  bool
		consumer consumerConfig
	}{
		"explicit acknowledgements": {true, consumerConfig{AckPolicy: jetstream.AckNonePolicy}},
		"headers_only":              {true, consumerConfig{HeadersOnly: true}},
		"not a pull consumer":       {true, consumerConfig{DeliverSubject: "pushed"}},
		"priority_groups":           {true, consumerConfig{PriorityPolicy: jetstream.PriorityPolicyOverflow, PriorityGroups: []string{"a"}}},
		"leaves out jobs":           {true, consumerConfig{FilterSubject: "other"}},
		"other subjects":            {false, consumerConfig{}},
		"deliver_policy":            {false, consumerConfig{DeliverPolicy: jetstream.DeliverNewPolicy}},
		"pause_until":               {false, consumerConfig{PauseUntil: &later}},
		"inactive_threshold":        {false, consumerConfig{InactiveThreshold: time.Hour}},
		"mem_storage":               {false, consumerConfig{MemoryStorage: true}},
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t)
			n.addStream(streamConfig{Subjects: []string{"jobs", "other"}})
			c.consumer.Durable = "pipepost_jobs"
			n.addConsumer(c.consumer)
			b := n.machine()
			create[int](b, "jobs", 1)
			importing := b.start(bridge.Import, "jobs")
			if c.refused {
				require.ErrorContains(t, importing.wait(), want)
				return
			}
			b.logged("importing", 1)
			assert.Contains(t, b.log.String(), want)
		})
	}
}

func TestAUserWhoMayNotReadSettingsIsWarnedAndServed(t *testing.T) {
	t.Parallel()
	for _, api := range []string{"STREAM.INFO.>", "INFO", "CONSUMER.LIST.>", "CONSUMER.INFO.>"} {
		t.Run(api, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, func(o *server.Options) {
				limits := &server.Permissions{Publish: &server.SubjectPermission{Deny: []string{"$JS.API." + api}}}
				o.Users = []*server.User{{Username: "admin"}, {Username: "limited", Password: "secret", Permissions: limits}}
				o.NoAuthUser = "admin"
			})
			n.addStream(streamConfig{Retention: jetstream.InterestPolicy})
			n.addConsumer(consumerConfig{Durable: "pipepost_jobs", FilterSubject: "jobs"})
			a := n.machine()
			a.Timeout = time.Second
			a.nc = n.connect(nats.UserInfo("limited", "secret"), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
			require.NoError(t, backlog(a, "jobs", 10).Seal())
			require.NoError(t, a.start(bridge.Export, "jobs").wait())
			assert.Contains(t, a.log.String(), "may not publish to $JS.API."+strings.TrimSuffix(api, ".>"))
			n.machine().importsInOrder(10)
		})
	}
}

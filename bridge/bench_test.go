package bridge_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/pipepost/pipepost/bridge"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// BenchmarkExport stores the same messages in the same stream by turns: with
// nats.go's pipelined PublishAsync, and by Export from a mailbox that has been
// filled. Each turn is timed until JetStream has confirmed its last message. The
// ratio is Export's rate over that of nats.go.
func BenchmarkExport(b *testing.B) {
	for _, c := range []struct{ size, count int }{{64, 100_000}, {1024, 50_000}, {16 << 10, 4000}} {
		b.Run(fmt.Sprintf("%dB", c.size), func(b *testing.B) {
			n := newNetwork(b)
			n.ctx = b.Context()
			stream := proctest.Must(n.js.CreateStream(n.ctx, jetstream.StreamConfig{
				Name: "JOBS", Subjects: []string{"jobs"}, Retention: jetstream.WorkQueuePolicy, Discard: jetstream.DiscardNew,
			}))
			payloads := make([]msgpack.RawMessage, c.count)
			for i := range payloads {
				payloads[i] = pack(make([]byte, c.size))
			}
			a := n.machine()
			var alone, bridged time.Duration
			turn := func(total *time.Duration, publish func()) {
				began := time.Now()
				publish()
				*total += time.Since(began)
				require.EqualValues(b, c.count, n.stream().State.Msgs)
				require.NoError(b, stream.Purge(n.ctx))
			}
			for b.Loop() {
				turn(&alone, func() {
					for _, p := range payloads {
						proctest.Must(n.js.PublishAsync("jobs", p, jetstream.WithStallWait(proctest.Patience)))
					}
					<-n.js.PublishAsyncComplete()
				})

				out := proctest.Must(mailbox.Create[msgpack.RawMessage]("jobs", mailbox.Unbounded, mailbox.Dir(a.Dir), mailbox.Persistent()))
				proctest.Must(out.SendBatch(n.ctx, payloads))
				require.NoError(b, out.Seal())
				turn(&bridged, func() { require.NoError(b, bridge.Export(n.ctx, a.nc, "jobs", "jobs", a.Config)) })
				require.NoError(b, out.Close())
				require.NoError(b, mailbox.Remove("jobs", mailbox.Dir(a.Dir)))
			}
			messages := float64(b.N * c.count)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(messages/alone.Seconds(), "nats.go-msg/s")
			b.ReportMetric(messages/bridged.Seconds(), "export-msg/s")
			b.ReportMetric(alone.Seconds()/bridged.Seconds(), "ratio")
		})
	}
}

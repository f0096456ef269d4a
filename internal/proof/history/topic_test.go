package history_test

import (
	"context"
	"slices"
	"testing"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// Each client has a subscription of its own, from before the first message.

func isLossy(client int) bool { return client%3 == 2 }

// topicModel is a topic and its subscriptions.
type topicModel struct {
	capacity int
	log      []int        // the ids of all messages
	places   [clients]int // how many each subscriber has had or missed
	had      [clients]int
	sealed   bool
}

func (m topicModel) equal(o topicModel) bool {
	return m.places == o.places && m.sealed == o.sealed && slices.Equal(m.log, o.log)
}

func (m topicModel) full() bool {
	for client, place := range m.places {
		if !isLossy(client) && len(m.log)-place >= m.capacity {
			return true
		}
	}
	return false
}

func (m topicModel) step(c call) (topicModel, bool) {
	switch {
	case c.Verb == seal:
		m.sealed = true
		return m, c.Outcome == done
	case c.Verb == send && m.sealed:
		return m, c.Outcome == sealed
	case c.Verb == send && m.full():
		return m, c.Outcome == refused
	case c.Verb == send:
		m.log = append(slices.Clip(m.log), c.N)
		return m, c.Outcome == done
	}
	place := max(m.places[c.Client], len(m.log)-m.capacity)
	switch {
	case place == len(m.log) && m.sealed:
		return m, c.Outcome == sealed
	case place == len(m.log):
		return m, c.Outcome == refused
	}
	missed := place - m.had[c.Client]
	m.places[c.Client] = place + 1
	m.had[c.Client]++
	return m, c.Outcome == done && c.N == m.log[place] && c.Missed == missed
}

// inheritTopic gives the clients of a process their subscriptions, in the order of their ids.
func inheritTopic(firstClient int) (newDriver func() driver) {
	t := proctest.Must(mailbox.InheritTopic[[]byte]("object"))
	client := firstClient - 1
	return func() driver {
		var opts []mailbox.Option
		if client++; isLossy(client) {
			opts = append(opts, mailbox.Lossy())
		}
		return driveTopic(t, proctest.Must(t.Subscribe(opts...)))
	}
}

func driveTopic(t *mailbox.Topic[[]byte], s *mailbox.Subscription[[]byte]) driver {
	return func(ctx context.Context, c *call) (err error) {
		switch {
		case c.Verb == seal:
			return t.Seal()
		case c.Verb == send && c.Try:
			return t.TryPublish(payload(c.N))
		case c.Verb == send:
			p := payload(c.N)
			return t.PublishInPlace(ctx, len(p), func(into []byte) error { copy(into, p); return nil })
		case c.Try:
			var p []byte
			p, err = s.TryReceive()
			c.N = idOf(p)
		default:
			err = s.ReceiveInPlace(ctx, func(p []byte) error { c.N = idOf(p); return nil })
		}
		c.Missed = int(s.Missed())
		return err
	}
}

func playTopic(cl *client, turnsLeft int) {
	switch {
	case turnsLeft == turnsApart/2 && cl.id == 0:
		cl.do(seal, 0)
	case cl.IntN(3) == 0:
		cl.do(send, 1+turnsLeft*clients+cl.id)
	default:
		cl.do(receive, 0)
	}
}

func TestTopicHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		capacity int
		opts     []mailbox.Option
	}{"1": {1, nil}, "by reference,3": {3, []mailbox.Option{mailbox.ByReference()}}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			topic, err := mailbox.CreateTopic[[]byte]("", c.capacity, append(c.opts, mailbox.Dir(t.TempDir()))...)
			require.NoError(t, err)
			defer topic.Close()
			requireLinearizable(t, record(t, "topic", topic), send, func(h []call) porcupine.CheckResult {
				return check(topicModel{capacity: c.capacity}, h)
			})
		})
	}
}

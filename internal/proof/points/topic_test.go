//go:build faults

package points

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/mailbox"
)

// In every scene A makes the topic, and W subscribes at once and so must get every message.
var topicScenes = func() (all []scene) {
	add := func(name, script string) {
		for _, b := range []broadcast{{}, {inPlace: true}} {
			all = append(all, scene{fmt.Sprintf("%s-%t", name, b.inPlace), b, "A create; W subscribe;" + script})
		}
	}
	add("publisher", `V open; B subscribe lossy; W receive; B receive; V publish 103; V publish 70000; V publish 47; V publish 47;
		A publish 47; W receive; W receive; B receive; V close`)
	add("subscriber", `V subscribe; V receive; A publish 103; W receive; A publish 70000; A publish 47; A publish 47; W receive; W receive;
		V receive; V receive; V close`)
	add("viewer", `V subscribe lossy; V receive; A publish 103; W receive; A publish 70000; W receive; A publish 47; W receive; A publish 70000;
		V receive; V receive; V close`)
	add("after-publisher", `D open; V open; D dies-at tail.staged; D publish 200000; V publish 103; W receive`)
	return append(all, scene{"subscriber-unbounded", broadcast{unbounded: true},
		"A create; W subscribe; V subscribe; A publish 70000; A publish 47; W receive; W receive; V receive; V receive; V close"})
}()

// A broadcast is a topic as the subject of a scene.
type broadcast struct{ inPlace, unbounded bool }

const topicCapacity = 2

func (b broadcast) kit(dir, _ string) kit { return &topicKit{broadcast: b, dir: mailbox.Dir(dir)} }

type topicKit struct {
	broadcast
	dir mailbox.Option
	t   *mailbox.Topic[[]byte]
	s   *mailbox.Subscription[[]byte]
}

func (k *topicKit) perform(ctx context.Context, r request) (res result, err error) {
	switch {
	case r.Verb == "create" && k.inPlace:
		k.t, err = mailbox.CreateTopic[[]byte](objectName, topicCapacity, k.dir, mailbox.ByReference())
	case r.Verb == "create" && k.unbounded:
		k.t, err = mailbox.CreateTopic[[]byte](objectName, mailbox.Unbounded, k.dir)
	case r.Verb == "create":
		k.t, err = mailbox.CreateTopic[[]byte](objectName, topicCapacity, k.dir)
	case r.Verb == "open":
		k.t, err = mailbox.OpenTopic[[]byte](ctx, objectName, k.dir)
	case r.Verb == "subscribe" && r.Text == "lossy":
		k.s, err = mailbox.Subscribe[[]byte](ctx, objectName, k.dir, mailbox.Lossy())
	case r.Verb == "subscribe":
		k.s, err = mailbox.Subscribe[[]byte](ctx, objectName, k.dir)
	case r.Verb == "publish" && k.inPlace:
		p := payloads(r)[0]
		err = k.t.PublishInPlace(ctx, len(p), filler(p))
	case r.Verb == "publish":
		err = k.t.Publish(ctx, payloads(r)[0])
	case r.Verb == "try-publish":
		err = k.t.TryPublish(payloads(r)[0])
	case r.Verb == "receive" && k.inPlace:
		err = k.s.ReceiveInPlace(ctx, func(p []byte) error { return res.got(p, nil) })
	case r.Verb == "receive":
		err = res.got(k.s.Receive(ctx))
	case r.Verb == "drain":
		for err == nil {
			err = res.got(k.s.TryReceive())
		}
		if errors.Is(err, mailbox.ErrEmpty) {
			err = nil
		}
	case r.Verb == "close" && k.s != nil:
		return res, k.s.Close()
	case r.Verb == "close":
		return res, k.t.Close()
	default:
		err = errors.ErrUnsupported
	}
	if k.s != nil {
		res.N = int(k.s.Missed())
	}
	return res, err
}

func (broadcast) model(s *stage) model {
	return &topicModel{stage: s, got: map[string][]int{}, missed: map[string]int{}}
}

type topicModel struct {
	*stage
	indifferent
	got    map[string][]int
	missed map[string]int
}

func (m *topicModel) excuses(o *op) bool { return o.is("try-publish") && o.gave(mailbox.ErrFull) }

func (m *topicModel) end(o *op) {
	if o.is("receive", "drain") && o.ok() {
		m.got[o.who], m.missed[o.who] = append(m.got[o.who], o.IDs...), o.result.N
	}
}

func (m *topicModel) unrest(sight) error {
	for _, o := range m.all(func(o *op) bool { return o.ended == 0 }) {
		seen, err := inspect.Look(m.dir, objectName)
		if err != nil {
			return err
		}
		if o.is("publish") && seen.Depth < topicCapacity || o.is("receive") && uint64(len(m.got[o.who])+m.missed[o.who]) < seen.Sent {
			return fmt.Errorf("%v still waits, with %+v", o, seen.Mailbox)
		}
	}
	return nil
}

func (m *topicModel) probe() {
	if len(m.pending(openers...)) > 0 { // the model takes every subscription to begin before the first message
		m.prompt("P open", "P close")
		return
	}
	m.prompt("P open", "P try-publish 47")
	m.interrupt("P publish 47", "P cancel")
	m.prompt("P close")
}

func (m *topicModel) finish() {
	for who := range m.actors {
		if who != "A" && who != "W" {
			m.play(who + " close")
		}
	}
	for range topicCapacity + 1 { // which nobody who has gone may hold up
		m.must("W drain")
		m.must("A publish 47")
	}
	m.must("W drain")
	whole := m.got["W"]
	require.Zero(m, m.missed["W"])
	for _, o := range m.all(func(o *op) bool { return o.is("publish", "try-publish") && !o.doubtful }) {
		require.Equal(m, o.ok(), slices.Contains(whole, o.ID*perRequest), "%v", o)
	}
	require.Len(m, slices.Compact(slices.Sorted(slices.Values(whole))), len(whole), "a message came twice")
	for who, ids := range m.got {
		if len(ids) > 0 {
			require.Equal(m, whole[len(ids)+m.missed[who]-1], ids[len(ids)-1], "%s lost count", who)
			require.Equal(m, slices.DeleteFunc(slices.Clone(whole), func(id int) bool { return !slices.Contains(ids, id) }), ids, "%s has another order", who)
		}
	}
}

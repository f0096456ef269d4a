//go:build faults

package points

import (
	"context"
	"errors"
	"fmt"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/sync"
)

// A gate is a subject that lets all its waiters go at once: a barrier for so many
// parties, or with none an event.
type gate struct{ parties int }

func (g gate) kit(dir, _ string) kit { return &gateKit{gate: g, dir: sync.Dir(dir)} }

type gateKit struct {
	gate
	dir sync.Option
	b   *sync.Barrier
	e   *sync.Event
}

func (k *gateKit) perform(ctx context.Context, r request) (res result, err error) {
	switch barrier := k.parties > 0; {
	case r.Verb == "open" && barrier:
		k.b, err = sync.OpenBarrier(objectName, k.parties, k.dir)
	case r.Verb == "open":
		k.e, err = sync.OpenEvent(objectName, k.dir)
	case r.Verb == "arrive":
		res.N, err = k.b.Wait(ctx)
	case r.Verb == "reset":
		err = k.b.Reset()
	case r.Verb == "wait":
		err = k.e.Wait(ctx)
	case r.Verb == "set":
		err = k.e.Set()
	case r.Verb == "clear":
		err = k.e.Clear()
	case r.Verb == "close" && barrier:
		err = k.b.Close()
	case r.Verb == "close":
		err = k.e.Close()
	case r.Verb == "remove":
		err = sync.Remove(objectName, k.dir)
	default:
		err = errors.ErrUnsupported
	}
	return res, err
}

func (g gate) model(s *stage) model { return &gateModel{gate: g, stage: s, found: map[*op]uint64{}} }

type gateModel struct {
	indifferent
	gate
	*stage
	found map[*op]uint64 // the state word when each wait began
}

func (m *gateModel) state() (word uint64) {
	m.look(objectName, func(v sight) { word = v.State().Load() })
	return word
}

func (m *gateModel) begin(o *op) bool {
	if o.is("wait", "arrive") {
		m.found[o] = m.state()
		return len(m.pendingOf(o.who)) == 0
	}
	return true
}

// Only a death, a reset or a probe that gives up may break the barrier.
func (m *gateModel) excuses(o *op) bool {
	_, resets := m.tally("reset")
	return o.gave(sync.ErrBroken) && o.who != "Z" && (m.point != "" || m.actors[doomed] != nil || resets > 0)
}

func (m *gateModel) end(o *op) {
	switch {
	case o.is("wait") && o.ok():
		require.True(m, m.found[o]%2 == 1 || m.state() != m.found[o], "%v did not wait", o)
	case o.is("arrive") && o.ok():
		together := m.all(func(other *op) bool { return other.is("arrive") && (other.ended == 0 || other.ended > o.began) })
		require.GreaterOrEqual(m, len(together), m.parties, "%v passed with too few", o)
	}
}

func (m *gateModel) unrest(v sight) error {
	for _, o := range m.pending("wait") {
		if word := v.State().Load(); word != m.found[o] || word%2 == 1 {
			return fmt.Errorf("%v still waits", o)
		}
	}
	arrived := m.pending("arrive")
	if len(arrived) == 0 {
		return nil
	}
	if round := v.State().Load(); uint32(round) != uint32(len(arrived)) || len(arrived) >= m.parties {
		return fmt.Errorf("%v still wait, in round %#x", arrived, round)
	}
	for r := range v.Refs {
		if v.Role(r)&block.Party != 0 && !v.living(r) {
			return fmt.Errorf("%v still wait for a dead party", arrived)
		}
	}
	return nil
}

func (m *gateModel) probe() {
	line := "P wait"
	if m.parties > 0 {
		line = "P arrive"
	}
	m.prompt("P open")
	m.interrupt(line, "P cancel")
	m.interrupt(line, "P close")
	m.prompt("P close")
}

func (m *gateModel) finish() {
	m.closeAll()
	if m.play("X open; Y open; Z open"); m.parties > 0 {
		m.play("X arrive; Y arrive")
		require.Equal(m, 2, m.must("Z arrive").result.N, "a barrier with no party left starts afresh")
	} else {
		require.Zero(m, m.play("X clear; Y wait").ended, "the event stays set")
		m.must("Z set")
	}
	m.must("Z remove")
}

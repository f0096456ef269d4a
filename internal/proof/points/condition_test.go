//go:build faults

package points

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/sync"
)

// A condition is a subject on which actors wait for signals: a Cond with its mutex,
// or a monitor's condition.
type condition struct {
	monitor    bool
	discipline []sync.Option
}

const mutexName = "mutex"

func (c condition) kit(dir, _ string) kit {
	if c.monitor {
		return &monitorKit{opts: append(slices.Clip(c.discipline), sync.Dir(dir))}
	}
	return &condKit{dir: sync.Dir(dir)}
}

type condKit struct {
	dir sync.Option
	m   *sync.Mutex
	c   *sync.Cond
}

func (k *condKit) perform(ctx context.Context, r request) (res result, err error) {
	switch r.Verb {
	case "open":
		if k.m, err = sync.OpenMutex(mutexName, k.dir); err == nil {
			k.c, err = sync.OpenCond(objectName, k.dir)
		}
	case "wait", "enter":
		// Only the sleep on the condition counts as the wait's.
		lockCtx := ctx
		if r.Verb == "wait" {
			lockCtx = ctx.(drowsy).Context
		}
		if err = k.m.Lock(lockCtx); err != nil {
			break
		}
		if r.Verb == "wait" {
			err = k.c.Wait(ctx, k.m)
		}
		err = cmp.Or(err, k.m.Unlock())
	case "signal":
		err = k.c.Signal()
	case "broadcast":
		err = k.c.Broadcast()
	case "close":
		err = cmp.Or(k.c.Close(), k.m.Close())
	case "remove":
		err = cmp.Or(sync.Remove(objectName, k.dir), sync.Remove(mutexName, k.dir))
	default:
		err = errors.ErrUnsupported
	}
	return res, err
}

// The length and the bytes of Echo follow from Signals, so a torn state shows.
type monitorState struct {
	Signals int
	Echo    []byte
}

func echo(signals int) []byte { return bytes.Repeat([]byte{byte(signals)}, signals%3*3000) }

type monitorKit struct {
	opts []sync.Option
	m    *sync.Monitor[monitorState]
}

func (k *monitorKit) perform(ctx context.Context, r request) (res result, err error) {
	switch r.Verb {
	case "open":
		k.m, err = sync.OpenMonitor(objectName, monitorState{}, k.opts...)
	case "close":
		err = k.m.Close()
	case "remove":
		err = sync.Remove(objectName, k.opts...)
	default:
		err = k.m.Do(ctx, func(s *sync.Section[monitorState]) error {
			res.N = s.State.Signals
			return procedure(s, r.Verb)
		})
	}
	return res, err
}

func procedure(s *sync.Section[monitorState], verb string) error {
	before := s.State.Signals
	if !bytes.Equal(s.State.Echo, echo(before)) {
		return errors.New("the state is torn")
	}
	switch verb {
	case "enter":
		return nil
	case "wait":
		if err := s.Wait("news"); err != nil || s.State.Signals > before {
			return err
		}
		return errors.New("woken by a signal that did not commit")
	}
	*s.State = monitorState{before + 1, echo(before + 1)}
	if verb == "broadcast" {
		return s.Broadcast("news")
	}
	return s.Signal("news")
}

func (c condition) model(s *stage) model {
	return &conditionModel{condition: c, stage: s, audience: map[*op][]*op{}}
}

type conditionModel struct {
	indifferent
	condition
	*stage
	audience map[*op][]*op // the waiters that each signal must wake
}

func (m *conditionModel) begin(o *op) bool {
	switch waiters := m.pending("wait"); o.Verb {
	case "wait":
		o.line = "waiters"
	case "signal":
		m.audience[o] = waiters[:min(len(waiters), 1)]
	case "broadcast":
		m.audience[o] = waiters
	}
	return true
}

func (m *conditionModel) unrest(v sight) error {
	waiters, mayWake := m.pending("wait"), 0
	for signal, audience := range m.audience {
		mayWake += len(audience)
		for _, o := range audience {
			if signal.ok() && o.ended == 0 {
				return fmt.Errorf("%v did not wake %v", signal, o)
			}
		}
	}
	if woken, _ := m.tally("wait"); woken > mayWake {
		return fmt.Errorf("%d waiters woke, and the signals were for %d", woken, mayWake)
	}
	if others := m.pending("enter", "signal", "broadcast"); len(others) > 0 {
		return fmt.Errorf("%v still waits", others[0])
	}
	// A waiter that a dead signaller was moving is on the list after Signalled.
	if len(waiters) > 0 && v.waiting(wait.Parked, wait.Signalled+1) != len(waiters) {
		return fmt.Errorf("one of %v is signalled, and still waits", waiters)
	}
	return nil
}

// A wait ends by entering again, which cannot be cancelled, so the probes only enter.
func (m *conditionModel) probe() {
	m.prompt("P open")
	m.interrupt("P enter", "P cancel")
	m.interrupt("P enter", "P close")
	m.prompt("P close")
}

func (m *conditionModel) finish() {
	m.play("Z open; Z wait; Y open; Y signal")
	if signals := m.must("Z enter").result.N; m.monitor {
		least, most := m.tally("signal", "broadcast")
		require.GreaterOrEqual(m, signals, least, "a commit was lost")
		require.LessOrEqual(m, signals, most, "a commit was made up")
	}
	m.must("Z remove")
}

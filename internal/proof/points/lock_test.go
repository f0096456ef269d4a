//go:build faults

package points

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"strconv"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/sync"
)

// A lock is a subject of which actors hold units: a mutex has one, a semaphore its
// permits, and a read-write mutex very many, of which a writer takes all.
type lock struct {
	kind  block.Kind
	units int
}

var (
	mutex     = lock{block.Mutex, 1}
	rwmutex   = lock{block.RWMutex, math.MaxInt16}
	semaphore = lock{block.Semaphore, 3}
)

func (l lock) kit(dir, _ string) kit { return &lockKit{lock: l, dir: sync.Dir(dir)} }

// inheriting is a mutex with priority inheritance, where the doomed actor runs at a low priority.
type inheriting struct{ lock }

func (l inheriting) kit(dir, who string) kit {
	if who == doomed {
		for _, thread := range sys.Threads(os.Getpid()) {
			proctest.Check(sys.SetPriority(thread, sys.Priority{Nice: 19}))
		}
	}
	return &lockKit{lock: l.lock, dir: sync.Dir(dir), options: []sync.Option{sync.PriorityInheritance()}}
}

type exclusive interface {
	Lock(context.Context) error
	TryLock() (bool, error)
	Unlock() error
	Abandoned() bool
	Close() error
}

type lockKit struct {
	lock
	dir     sync.Option
	options []sync.Option
	m       exclusive
	s       *sync.Semaphore
}

func refused(ok bool, err error) error {
	if err == nil && !ok {
		return sync.ErrBusy
	}
	return err
}

func (k *lockKit) perform(ctx context.Context, r request) (res result, err error) {
	switch {
	case r.Verb == "remove":
		return res, sync.Remove(objectName, k.dir)
	case k.kind == block.Semaphore:
		return k.count(ctx, r)
	}
	switch r.Verb {
	case "open":
		if k.kind == block.Mutex {
			k.m, err = sync.OpenMutex(objectName, append(k.options, k.dir)...)
		} else {
			k.m, err = sync.OpenRWMutex(objectName, k.dir)
		}
	case "take":
		if r.N == k.units {
			err = k.m.Lock(ctx)
		} else {
			err = k.m.(*sync.RWMutex).RLock(ctx)
		}
		res.Text = strconv.FormatBool(k.m.Abandoned())
	case "try":
		err = refused(k.m.TryLock())
		res.Text = strconv.FormatBool(k.m.Abandoned())
	case "give":
		if r.N == k.units {
			err = k.m.Unlock()
		} else {
			err = k.m.(*sync.RWMutex).RUnlock()
		}
	case "close":
		err = k.m.Close()
	default:
		err = errors.ErrUnsupported
	}
	return res, err
}

func (k *lockKit) count(ctx context.Context, r request) (res result, err error) {
	switch r.Verb {
	case "open":
		k.s, err = sync.OpenSemaphore(objectName, k.units, k.dir)
	case "take":
		err = k.s.Acquire(ctx, r.N)
	case "try":
		err = refused(k.s.TryAcquire(r.N))
	case "give":
		err = k.s.Release(r.N)
	case "wait":
		err = k.s.Wait(ctx)
	case "post":
		err = k.s.Post()
	case "value":
		res.N, err = k.s.Value()
	case "close":
		err = k.s.Close()
	default:
		err = errors.ErrUnsupported
	}
	return res, err
}

func (l lock) model(s *stage) model { return &lockModel{lock: l, stage: s, held: map[string]int{}} }

type lockModel struct {
	lock
	*stage
	held      map[string]int
	abandoned bool // a sole holder died, and none has begun to unlock since
}

func (m *lockModel) begin(o *op) bool {
	switch o.Verb {
	case "take", "try", "wait":
		if o.line = "takers"; o.is("wait") {
			o.request.N = 1
		} else if o.request.N == 0 {
			o.request.N = m.units
		}
		return m.held[o.who] == 0 && len(m.pendingOf(o.who)) == 0
	case "give":
		o.request.N, m.held[o.who] = m.held[o.who], 0
		m.abandoned = m.abandoned && o.request.N < m.units
		return o.request.N > 0
	case "close":
		m.held[o.who] = 0
	}
	return true
}

func (m *lockModel) excuses(o *op) bool {
	_, removals := m.tally("remove")
	return o.gave(sync.ErrBusy) && (m.stopped || o.is("remove")) || o.gave(sync.ErrGone, fs.ErrNotExist) && removals > 0
}

func (m *lockModel) end(o *op) {
	if !o.is("take", "try") || !o.ok() || o.dismissed && !m.actors[o.who].open {
		return
	}
	m.held[o.who] = o.request.N
	if m.abandoned && m.kind != block.Semaphore {
		require.Equal(m, "true", o.result.Text, "%v was not told of the death", o)
	}
	if m.stopped {
		m.look(objectName, func(v sight) { require.GreaterOrEqual(m, m.free(v), 0, "%v has what another holds", o) })
	}
}

func (m *lockModel) gone(who string) {
	m.abandoned = m.abandoned || m.held[who] == m.units && m.holders() == 1
	delete(m.held, who)
}

func (m *lockModel) holders() (n int) {
	for _, units := range m.held {
		n += min(units, 1)
	}
	return n
}

func (m *lockModel) free(v sight) int {
	free := m.units
	if m.kind == block.Semaphore && v.Block != nil {
		free = int(v.State().Load() % (1 << block.RefBits))
	}
	for _, units := range m.held {
		free -= units
	}
	return free
}

func (m *lockModel) unrest(v sight) error {
	lists := []wait.List{wait.Takers, wait.GuardLine(0)}
	if m.kind == block.Semaphore {
		lists = lists[:1]
	}
	switch free, waiters := m.free(v), m.pending("take", "wait"); {
	case free < 0:
		return fmt.Errorf("more is held than there is: %v", m.held)
	case len(waiters) > 0 && (v.ended() || waiters[0].request.N <= free || v.waiting(lists...) != len(waiters)):
		return fmt.Errorf("%v still waits, with %d free", waiters[0], free)
	}
	return nil
}

func (m *lockModel) probe() {
	m.prompt("P open", "P try", "P give")
	if m.kind == block.Semaphore {
		m.prompt("P value")
	}
	m.interrupt("P take 1", "P cancel")
	m.prompt("P give")
	m.interrupt("P take", "P close")
	m.prompt("P give", "P close")
}

func (m *lockModel) finish() {
	m.closeAll()
	m.must("Z open")
	all := m.units
	if m.kind == block.Semaphore {
		all = m.must("Z value").result.N
		leastPosts, mostPosts := m.tally("post")
		leastWaits, mostWaits := m.tally("wait")
		require.GreaterOrEqual(m, all, m.units+leastPosts-mostWaits, "permits were lost")
		require.LessOrEqual(m, all, m.units+mostPosts-leastWaits, "permits were made up")
	}
	m.must(fmt.Sprint("Z try ", all))
	m.must("Z give")
	require.NotEqual(m, "true", m.must(fmt.Sprint("Z try ", all)).result.Text, "still abandoned after an unlock")
	m.must("Z close")
	m.must("Z remove")
}

package control

import (
	"io/fs"
	"os"
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Handle is one attachment to an object. Enter and Exit go around every use
// of it, so that Close never unmaps memory that a goroutine may still touch.
type Handle struct {
	*Block
	Files
	Name string // "" if the object has none
	Ref  Ref
	Bell *peer.Bell
	Mode int // a setting of this handle alone, which a child inherits

	closed  atomic.Uint64
	inside  atomic.Int32 // twice the calls in progress, plus 1 once closed
	uses    atomic.Uint32
	drained chan struct{}
	once    sync.Once
	relaxed [listCount]bool
	misses  [listCount]atomic.Uint32 // spins that failed in a row
}

// Files are what an object has beside its control file.
type Files struct {
	Data            sys.FD
	PipeIn, PipeOut sys.FD // one descriptor, for a FIFO
}

var noFiles = Files{sys.None, sys.None, sys.None}

func (f *Files) closeFiles() {
	sys.Close(f.Data, f.PipeOut)
	if f.PipeIn != f.PipeOut {
		sys.Close(f.PipeIn)
	}
	*f = noFiles
}

func newHandle(bell *peer.Bell, name string, b *Block) *Handle {
	return &Handle{Block: b, Files: noFiles, Name: name, Bell: bell.Retain(), drained: make(chan struct{}, 1)}
}

// shared reports whether other users may need to reach an attached process.
func (h *Handle) shared() bool {
	info, err := h.file.Stat()
	return err == nil && (!info.Mine || info.Perm&0o066 != 0)
}

// attach takes a new slot for this process.
func (h *Handle) attach(role Role) (err error) {
	if h.shared() {
		if err := h.Bell.Share(); err != nil {
			return err
		}
	}
	if h.Ref, err = h.claimSlot(h.Bell.ID, role); err == nil {
		h.sign()
	}
	return err
}

// takeUp attaches in a slot that another process reserved for this one.
func (h *Handle) takeUp(r Ref) error {
	role := h.Role(r)
	if h.Peer(r) != h.Bell.ID || role&reserved == 0 || !h.SwapRole(r, role, role&^reserved) {
		return errs.Because(fs.ErrNotExist, "the place reserved for this process was already taken up")
	}
	fault.Point("slot.taken-up")
	h.Ref = r
	h.sign()
	return nil
}

var pid = os.Getpid()

// PID returns this process's id, to show to people.
func PID() int { return pid }

func (h *Handle) sign() {
	h.slot(h.Ref).process.Store(peer.Process)
	h.slot(h.Ref).pid.Store(h.Ref.tag() | uint64(pid))
}

// Enter begins a use of the handle. If it returns nil, Exit must follow.
func (h *Handle) Enter() error {
	if h.inside.Add(2)&1 != 0 {
		h.Exit()
		return fs.ErrClosed
	}
	return nil
}

// Exit ends a use of the handle.
func (h *Handle) Exit() {
	if h.inside.Add(-2) == 1 {
		h.drain()
	}
}

func (h *Handle) drain() {
	select {
	case h.drained <- struct{}{}:
	default:
	}
}

// Close detaches. It takes no guard, so no other process can delay it.
func (h *Handle) Close() { h.CloseWith(nil) }

// CloseWith is Close with a last use of the handle, made once no other is in
// progress. If that returns true, every waiter is woken after the detachment.
func (h *Handle) CloseWith(last func() (wakeAll bool)) {
	h.once.Do(func() {
		h.closed.Store(1)
		if h.inside.Add(1) != 1 {
			h.Bell.Patrol()
			<-h.drained
		}
		h.detach(last != nil && last())
		h.discard()
	})
}

func (h *Handle) detach(wakeAll bool) {
	race.Release(h.ID)
	for i := range h.header.guards {
		if g := h.Guard(i); g.Mine() {
			g.LetGo()
		}
	}
	owner := h.Owns()
	h.free(h.Ref)
	h.closeFiles() // not before, since a FIFO keeps its contents only while an owner has it open
	if owner {
		h.ownersChanged()
		_, _ = h.LiveOwner() // ends the object if there is none
	}
	if owner || wakeAll {
		h.WakeAll()
	}
	for l := firstLine; l < firstLine+lineCount; l++ {
		h.Wake(l)
	}
}

func (h *Handle) discard() {
	h.closeFiles()
	h.retireMapping()
	h.Block.Close()
	h.Bell.Leave()
}

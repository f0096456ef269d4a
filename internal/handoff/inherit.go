package handoff

import (
	"encoding/json"
	"io"
	"io/fs"
	"math"
	"os"
	"sync"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
)

const (
	variable = "PIPEPOST_INHERIT"
	version  = 1
)

type description struct {
	Version int
	Parent  []descriptor
	Items   map[string]item
}

type item struct {
	Kind  string
	Files []descriptor
	Note  []byte
}

// The inode shows whether the number still means what the parent passed: a
// wrapper may have closed or reused it.
type descriptor struct {
	FD sys.FD
	sys.Inode
}

func intact(files []descriptor) bool {
	for _, d := range files {
		if info, err := d.FD.Stat(); err != nil || info.Inode != d.Inode {
			return false
		}
	}
	return true
}

func parse(text string) (description, error) {
	var d description
	if err := json.Unmarshal([]byte(text), &d); err != nil && d.Version <= version {
		return description{}, errs.Because(errs.Corrupt, "%s: %v", variable, err)
	}
	if d.Version != version {
		return description{}, errs.Because(errs.Version, "%s has version %d, not %d", variable, d.Version, version)
	}
	seen := map[sys.FD]bool{}
	for _, f := range d.descriptors() {
		if f.FD < 3 || f.FD > math.MaxInt32 || seen[f.FD] {
			return description{}, errs.Because(errs.Corrupt, "%s names descriptor %d", variable, f.FD)
		}
		seen[f.FD] = true
	}
	return d, nil
}

func (d description) descriptors() []descriptor {
	all := append([]descriptor(nil), d.Parent...)
	for _, it := range d.Items {
		all = append(all, it.Files...)
	}
	return all
}

var inherited struct {
	sync.Mutex
	description
	err error
}

// A grandchild that held these descriptors would hide this process's death, so
// they are claimed before the program can start one.
func init() {
	text, ok := os.LookupEnv(variable)
	if inherited.err = sys.Supported(); !ok || inherited.err != nil {
		return
	}
	_ = os.Unsetenv(variable)
	inherited.description, inherited.err = parse(text)
	for _, d := range inherited.descriptors() {
		if intact([]descriptor{d}) {
			d.FD.CloseOnExec()
		}
	}
}

// Take returns, once, the files and the note that were passed under key. The
// caller owns the files.
func Take(key, kind string) ([]sys.FD, []byte, error) {
	inherited.Lock()
	defer inherited.Unlock()
	it, ok := inherited.Items[key]
	switch {
	case inherited.err != nil:
		return nil, nil, inherited.err
	case !ok:
		return nil, nil, errs.Because(fs.ErrNotExist, "nothing was passed under this key, or it was inherited already")
	case it.Kind != kind:
		return nil, nil, errs.Because(errs.Mismatch, "a %s was passed, not a %s", it.Kind, kind)
	case !intact(it.Files):
		return nil, nil, errs.Because(fs.ErrNotExist, "its descriptors were closed on the way to this process")
	}
	delete(inherited.Items, key)
	fds := make([]sys.FD, len(it.Files))
	for i, d := range it.Files {
		fds[i] = d.FD
	}
	return fds, it.Note, nil
}

// ParentDone returns a channel that is closed when the process that called
// Start has ended. Without such a parent it is never closed.
var ParentDone = sync.OnceValue(func() <-chan struct{} {
	done := make(chan struct{})
	if parent := inherited.Parent; len(parent) == 1 && intact(parent) {
		go func() {
			f := parent[0].FD.File("parent")
			defer f.Close()
			_, _ = io.Copy(io.Discard, sys.NewStream(f))
			close(done)
		}()
	}
	return done
})

package names

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/sys"
)

// pollInterval paces the fallback for a system with no inotify, or a user with no instance left.
const pollInterval = 200 * time.Millisecond

// A watcher serves all who wait for names in one directory.
type watcher struct {
	waiting map[string]map[*func()]bool
	stop    func()
}

var watchers = struct {
	sync.Mutex
	of map[sys.Inode]*watcher
}{of: map[sys.Inode]*watcher{}}

// Watch calls notify, which must not block, whenever an object may have been
// published under name. Once stop has returned it is not called again.
func (r Root) Watch(name string, notify func()) (stop func()) {
	watchers.Lock()
	defer watchers.Unlock()
	w := watchers.of[r.Inode]
	if w == nil {
		w = newWatcher(r.Path)
		watchers.of[r.Inode] = w
	}
	if w.waiting[name] == nil {
		w.waiting[name] = map[*func()]bool{}
	}
	w.waiting[name][&notify] = true
	return func() {
		watchers.Lock()
		defer watchers.Unlock()
		if delete(w.waiting[name], &notify); len(w.waiting[name]) == 0 {
			delete(w.waiting, name)
		}
		if len(w.waiting) == 0 {
			delete(watchers.of, r.Inode)
			go w.stop() // too slow to wait for
		}
	}
}

func newWatcher(path string) *watcher {
	w := &watcher{waiting: map[string]map[*func()]bool{}}
	if arrivals, err := sys.NewArrivals(path); err == nil {
		w.stop = arrivals.Close
		go arrivals.Report(w.arrived)
		return w
	}
	ctx, cancel := context.WithCancel(context.Background())
	w.stop = cancel
	go func() {
		for tick := time.Tick(pollInterval); ctx.Err() == nil; <-tick {
			w.arrived("")
		}
	}()
	return w
}

// arrived tells those who wait for name, or everyone if it is empty.
func (w *watcher) arrived(name string) {
	watchers.Lock()
	defer watchers.Unlock()
	for wanted, waiting := range w.waiting {
		if name == "" || name == wanted {
			for notify := range waiting {
				(*notify)()
			}
		}
	}
}

// Await calls try until it gives anything but fs.ErrNotExist, and between
// tries waits for name to be published.
func (r Root) Await(ctx context.Context, name string, try func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := try(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	arrived := make(chan struct{}, 1)
	defer r.Watch(name, func() {
		select {
		case arrived <- struct{}{}:
		default:
		}
	})()
	for {
		if err := try(); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		select {
		case <-arrived:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
)

// This file has both ends of the mailbox that carries a stream's items.

// A handler may run so far ahead of its caller.
const (
	windowItems = 1024
	windowBytes = 4 << 20
)

// itemsName returns a new name for the mailbox of a stream from the named server.
func itemsName(server string) string {
	const room = 176 // what the suffix leaves of the longest name
	return fmt.Sprintf("%s.stream-%016x", strings.ToValidUTF8(server[:min(len(server), room)], ""), rand.Uint64())
}

// itemsSuffix keeps a request from directing items into an unrelated mailbox.
var itemsSuffix = regexp.MustCompile(`\.stream-[0-9a-f]{16}$`)

// createItems makes the caller's end. Only the server limits the size of an item.
func createItems[Item any](e *endpoint, name string) (*mailbox.Mailbox[Item], error) {
	items, err := mailbox.Create[Item](name, windowItems, mailbox.SharedMemory(), mailbox.Dir(e.dir), mailbox.Perm(e.perm),
		mailbox.MaxSize(codec.LargestMaxSize), mailbox.MaxBytes(math.MaxInt64))
	if err == nil && e.owner != nil {
		giveTo(e.owner, filepath.Join(e.dir, name))
	}
	return items, cause(err)
}

// giveTo gives a mailbox's files the group of another user's service, and if it can
// that user too. If that is not enough, the server says that it was denied.
func giveTo(owner *sys.Info, path string) {
	dir, err := sys.OpenDir(path, false)
	if err != nil {
		return
	}
	defer sys.Close(dir)
	files, _ := dir.List()
	for _, file := range append(files, "") { // and last the directory itself
		if dir.Chown(file, owner.UID, owner.GID) != nil {
			_ = dir.Chown(file, -1, owner.GID)
		}
	}
}

// A sender is the server's end.
type sender struct {
	items  *rawMailbox
	ctx    context.Context // the handler's
	cancel context.CancelFunc
	bytes  atomic.Int64 // sent since the caller was last known to have caught up
}

func openSender(ctx context.Context, dir, name string) (*sender, error) {
	if !itemsSuffix.MatchString(name) {
		return nil, errs.Invalid("the name of a stream's mailbox must end in .stream- and 16 hexadecimal digits")
	}
	items, err := mailbox.TryOpen[raw](name, mailbox.Dir(dir))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errs.Because(errors.ErrUnsupported, "the caller's mailbox %q is not in the service's directory; a stream cannot cross the bridge", name)
	} else if err != nil {
		return nil, err
	}
	s := &sender{items: items}
	s.ctx, s.cancel = context.WithCancel(ctx)
	context.AfterFunc(s.ctx, s.close) // a handler that never returns keeps no files
	return s, nil
}

// close can be repeated.
func (s *sender) close() {
	s.cancel()
	_, _ = s.items.Stats() // which finds out if the caller has died, and then removes the mailbox's files
	_ = s.items.Close()
}

func (s *sender) send(item raw) (err error) {
	if s.bytes.Add(int64(len(item))) < windowBytes {
		err = s.items.Send(s.ctx, item)
	} else {
		// A mailbox's capacity does not count bytes. So this item goes as a call, which
		// ends with ErrNoReply when the caller receives it.
		if _, err = mailbox.Call[raw](s.ctx, s.items, item); errors.Is(err, mailbox.ErrNoReply) {
			err = nil
		}
		s.bytes.Store(0)
	}
	if err == nil {
		return nil
	}
	if untaken(err) {
		s.cancel() // the caller has left, and its call is about to say so too
	}
	return cmp.Or(s.ctx.Err(), err)
}

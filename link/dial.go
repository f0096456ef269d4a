package link

import (
	"cmp"
	"context"
	"io/fs"
	"os"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// Dial makes a link to the listener that has the name. It waits until there is
// one, also if one dies before it answers, and gives ctx's error if that ends
// first. It does not wait for Accept, unless 128 links are waiting already.
func Dial(ctx context.Context, name string, opts ...Option) (l *Link, err error) {
	bell, c, err := join(name, opts)
	if err == nil {
		defer bell.Leave()
		err = bell.Root.Await(ctx, name, func() (err error) {
			l, err = dial(ctx, bell, name, c)
			return err
		})
	}
	return l, errs.Op("dial", name, err)
}

func dial(ctx context.Context, bell *peer.Bell, name string, c config) (*Link, error) {
	doorFD, s, err := object.OpenPipe(bell.Root, name, block.Listener)
	if err != nil {
		return nil, err
	}
	door := doorFD.File(name)
	defer door.Close()
	draft, err := bell.Root.NewDraft(bell.ID, s.Perm)
	if err != nil {
		return nil, err
	}
	defer draft.Close()
	for _, file := range []string{names.PipeFile, names.ReturnFile} {
		spare, err := draft.CreateFIFO(file)
		if err != nil {
			return nil, err
		}
		defer sys.Close(spare)
	}
	if err := cmp.Or(draft.Share(), draft.GiveTo(doorFD)); err != nil {
		return nil, err
	}
	r, w, err := openEnds(draft.FD, names.ReturnFile, names.PipeFile)
	if err != nil {
		return nil, err
	}
	fault.Point("dial.drafted")
	l := onPipes(name, r.File("link"), w.File("link"), c.maxSize)
	if err := knock(ctx, door, draft.Name, l, r); err != nil {
		_ = l.Close()
		return nil, err
	}
	return l, nil
}

// knock asks the listener to open the draft, and waits for its byte on r.
func knock(ctx context.Context, door *os.File, draft string, l *Link, r sys.FD) error {
	var message [knockSize]byte
	copy(message[:], draft)
	_, err := writing(door).do(ctx, message[:])
	if sys.NoReader(err) {
		return fs.ErrNotExist
	}
	if err != nil {
		return err
	}
	fault.Point("dial.knocked")
	waiting, listenerEnded := context.WithCancel(ctx)
	defer listenerEnded()
	go func() {
		sys.AwaitHangUp(door, make([]byte, knockSize)) // a blank knock names no draft
		listenerEnded()
	}()
	if _, err := l.in.do(waiting, message[:1]); err == nil {
		return nil
	}
	// The byte may have come just before the listener, or ctx, ended.
	if n, _ := r.TryRead(message[:1]); n == 1 {
		return nil
	}
	return cmp.Or(ctx.Err(), fs.ErrNotExist)
}

// Handover has a server pass its mailbox to a successor, and exit, while three
// clients keep calling. No call fails, and each is served once.
package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

const (
	clients = 3
	enough  = 100 // replies that a client wants from each server
)

var ctx = context.Background()

type reply struct {
	Request    int
	FromOldOne bool
}

// A tally lets the parent compare what each side saw.
type tally struct{ calls, byOld, byNew atomic.Int64 }

func main() {
	demo.Main(parent, demo.Roles{"old": oldServer, "new": newServer, "client": client})
}

func parent() {
	demo.Start("old", 0, nil)
	var callers []*demo.Child
	for id := range clients {
		callers = append(callers, demo.Start("client", id, nil))
	}
	demo.Check(warm().Acquire(ctx, clients))
	demo.Start("new", 0, nil)
	for _, c := range callers {
		c.Wait()
	}
	demo.Check(demo.Must(mailbox.TryOpen[int]("service")).Seal())
	demo.Wait()

	t := demo.Shared[tally]("tally")
	calls, byOld, byNew := t.calls.Load(), t.byOld.Load(), t.byNew.Load()
	fmt.Printf("%d calls: %d served by the old server, %d by the new\n", calls, byOld, byNew)
	demo.Require(calls == byOld+byNew, "a call was lost, or served twice")
}

// warm counts the clients that have had enough from the old server.
func warm() *sync.Semaphore { return demo.Must(sync.OpenSemaphore("warm", 0)) }

func oldServer(int) {
	service := demo.Must(mailbox.Create[int]("service", clients))
	defer service.Close()
	go func() {
		successor := demo.Must(demo.Must(link.Listen("succession")).Accept(ctx))
		demo.Check(successor.Send(ctx, demo.Must(service.Grant(mailbox.Owner))))
	}()
	err := serve(service, true, &demo.Shared[tally]("tally").byOld)
	demo.Require(errors.Is(err, mailbox.ErrNotOwner), "Serve gave %v", err)
	fmt.Println("the old server has handed over, and exits")
}

func newServer(int) {
	var ticket string
	demo.Check(demo.Must(link.Dial(ctx, "succession")).Receive(ctx, &ticket))
	service := demo.Must(mailbox.Claim[int](ticket))
	defer service.Close()
	demo.Check(serve(service, false, &demo.Shared[tally]("tally").byNew))
}

func serve(service *mailbox.Mailbox[int], old bool, served *atomic.Int64) error {
	return mailbox.Serve(ctx, service, 2, func(_ context.Context, request int) (reply, error) {
		served.Add(1)
		return reply{request, old}, nil
	})
}

func client(int) {
	service := demo.Must(mailbox.Open[int](ctx, "service"))
	defer service.Close()
	t := demo.Shared[tally]("tally")
	for request, fromNew := 1, 0; fromNew < enough; request++ {
		t.calls.Add(1)
		r := demo.Must(mailbox.Call[reply](ctx, service, request))
		demo.Require(r.Request == request, "request %d got the reply to %d", request, r.Request)
		if request == enough {
			demo.Check(warm().Post())
		}
		if !r.FromOldOne {
			fromNew++
		}
	}
}

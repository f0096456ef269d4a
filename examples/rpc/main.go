// Rpc has three clients call a server. The server is killed with a call from
// each in hand, and they are told at once, with no timeout.
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

const (
	clients = 3
	hang    = -1 // a request that the server never answers
)

var ctx = context.Background()

func main() { demo.Main(parent, demo.Roles{"server": server, "client": client}) }

func hanging() *sync.Semaphore { return demo.Must(sync.OpenSemaphore("hanging", 0)) }

func parent() {
	theServer := demo.Start("server", 0, nil)
	for id := range clients {
		demo.Start("client", id, nil)
	}
	demo.Check(hanging().Acquire(ctx, clients))
	fmt.Println("killing the server")
	theServer.Kill()
}

func server(int) {
	squares := demo.Must(mailbox.Create[int]("squares", clients))
	demo.Check(mailbox.Serve(ctx, squares, clients, func(ctx context.Context, n int) (int, error) {
		if n == hang {
			demo.Check(hanging().Post())
			<-ctx.Done()
		}
		return n * n, ctx.Err()
	}))
}

func client(id int) {
	squares := demo.Must(mailbox.Open[int](ctx, "squares"))
	defer squares.Close()
	n := 10 + id
	fmt.Printf("client %d: %d squared is %d\n", id, n, demo.Must(mailbox.Call[int](ctx, squares, n)))

	_, err := mailbox.Call[int](ctx, squares, hang)
	demo.Require(errors.Is(err, mailbox.ErrPeerDied), "the call in hand gave %v", err)
	_, err = mailbox.Call[int](ctx, squares, n)
	demo.Require(errors.Is(err, mailbox.ErrGone), "the next call gave %v", err)
	fmt.Printf("client %d: the call in hand gave ErrPeerDied, and the next ErrGone\n", id)
}

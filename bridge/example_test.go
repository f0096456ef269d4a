package bridge_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/pipepost/pipepost/bridge"
	"github.com/pipepost/pipepost/mailbox"
)

// Two directories stand for two machines. A message sent on one is received on the
// other.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	root, err := os.MkdirTemp("", "bridge")
	check(err)
	defer os.RemoveAll(root)
	server, stopServer := startServer(filepath.Join(root, "store")) // any NATS server with JetStream
	defer stopServer()
	nc, err := nats.Connect(server.ClientURL(), nats.MaxReconnects(-1))
	check(err)
	defer nc.Close()

	quiet := slog.New(slog.DiscardHandler)
	a := bridge.Config{Dir: filepath.Join(root, "a"), Capacity: 64, Logger: quiet}
	b := bridge.Config{Dir: filepath.Join(root, "b"), Logger: quiet}
	ctx, stop := context.WithCancel(context.Background())
	bridges, ctx := errgroup.WithContext(ctx)
	bridges.Go(func() error { return bridge.Export(ctx, nc, "outbox", "greetings", a) })
	bridges.Go(func() error { return bridge.Import(ctx, nc, "greetings", "inbox", b) })

	// The sender, on machine A.
	outbox, err := mailbox.Open[string](ctx, "outbox", mailbox.Dir(a.Dir))
	check(err)
	defer outbox.Close()
	check(outbox.Send(ctx, "hello from A"))

	// The receiver, on machine B.
	inbox, err := mailbox.Create[string]("inbox", 64, mailbox.Dir(b.Dir))
	check(err)
	defer inbox.Close()
	greeting, err := inbox.Receive(ctx)
	check(err)
	fmt.Println(greeting)

	stop()
	check(bridges.Wait())
	// Output: hello from A
}

package main

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/bridge"
)

func exportCommand(log *slog.Logger) *cobra.Command {
	return bridgeCommand(log, bridge.Export, &cobra.Command{
		Use:   "export MAILBOX SUBJECT",
		Short: "Move a local mailbox's messages into a JetStream stream",
		Long: `Move a local mailbox's messages into a JetStream stream.

The mailbox is persistent. It and the stream are created if they are missing. A
message leaves the mailbox only when JetStream has stored it. One that is too
large for the server or the stream is set aside in the mailbox MAILBOX.rejected.
The settings of a stream that exists are checked: heed any warning in the log.`,
	}, capacityFlag, replicasFlag)
}

func importCommand(log *slog.Logger) *cobra.Command {
	return bridgeCommand(log, bridge.Import, &cobra.Command{
		Use:   "import SUBJECT MAILBOX",
		Short: "Move messages from a JetStream stream into a local mailbox",
		Long: `Move messages from a JetStream stream into a local mailbox.

It waits for your program to create the mailbox. Machines that import one subject
share its messages. One that is not msgpack, or is too large for the mailbox, is
set aside in the mailbox MAILBOX.rejected.`,
	}, replicasFlag)
}

func exposeCommand(log *slog.Logger) *cobra.Command {
	return bridgeCommand(log, bridge.Expose, &cobra.Command{
		Use:   "expose MAILBOX SUBJECT",
		Short: "Offer a local service to other machines",
		Long: `Offer a local service to other machines.

Each NATS request to the subject becomes a call to the mailbox, for as long as
the mailbox exists. Machines that expose one subject share its requests.`,
	}, callTimeoutFlag)
}

func proxyCommand(log *slog.Logger) *cobra.Command {
	return bridgeCommand(log, bridge.Proxy, &cobra.Command{
		Use:   "proxy SUBJECT MAILBOX",
		Short: "Create a local mailbox whose calls go to an exposed service",
		Long: `Create a local mailbox whose calls go to an exposed service.

The caller's deadline goes with each call, and the service's error comes back. No
call is sent twice.`,
	}, capacityFlag, callTimeoutFlag)
}

func capacityFlag(cmd *cobra.Command, c *bridge.Config) {
	cmd.Flags().IntVar(&c.Capacity, "capacity", 1024, "capacity of the mailbox, if it has to be created: 0 for a rendezvous, -1 for no bound")
}

func replicasFlag(cmd *cobra.Command, c *bridge.Config) {
	cmd.Flags().IntVar(&c.Replicas, "replicas", 1, "servers that hold the stream, if it has to be created")
}

func callTimeoutFlag(cmd *cobra.Command, c *bridge.Config) {
	cmd.Flags().DurationVar(&c.CallTimeout, "call-timeout", 30*time.Second, "limit on a call that has no deadline of its own")
}

type bridgeFunc func(ctx context.Context, nc *nats.Conn, from, to string, c bridge.Config) error

// bridgeCommand makes cmd connect to NATS and run a bridge.
func bridgeCommand(log *slog.Logger, run bridgeFunc, cmd *cobra.Command, extra ...func(*cobra.Command, *bridge.Config)) *cobra.Command {
	config := bridge.Config{Logger: log}
	var client client
	client.defineFlags(cmd.Flags())
	cmd.Flags().StringVar(&config.Dir, "dir", "", "Pipepost's directory of names ($PIPEPOST_DIR)")
	cmd.Flags().DurationVar(&config.Timeout, "timeout", 5*time.Second, "time to wait for an answer from NATS")
	for _, define := range extra {
		define(cmd, &config)
	}
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if len(args) != 2 {
			return fmt.Errorf("expected two arguments, as in %q, and got %d", cmd.Use, len(args))
		}
		return nil
	}
	cmd.RunE = runE(func(_ *cobra.Command, args []string) error {
		ctx := cmd.Context()
		nc, err := client.connect(ctx, log, config.Timeout)
		if err != nil {
			if ctx.Err() != nil {
				return nil
			}
			return err
		}
		defer nc.Close()
		return run(ctx, nc, args[0], args[1], config)
	})
	return cmd
}

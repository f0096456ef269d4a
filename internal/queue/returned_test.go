package queue

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

func TestRetriesDoNotLengthenTheListOfReturnedLoans(t *testing.T) {
	bell, err := object.Join(t.TempDir(), names.Private)
	require.NoError(t, err)
	defer bell.Leave()
	settings := block.Settings{Kind: block.Mailbox, Flags: block.Owned | block.HasData, Count: 2, MaxSize: 100, MaxBytes: 100, Perm: names.Private}
	h, err := object.Create(bell, "", settings, journal.Format)
	require.NoError(t, err)
	q, err := New(h)
	require.NoError(t, err)
	defer q.Close()
	_, err = q.Send(&Sending{Ctx: t.Context()}, []codec.Message{{Data: []byte{1}}, {Data: []byte{2}}})
	require.NoError(t, err)

	for range 100 {
		receipts := []*Receipt{{Mode: journal.Keep}, {Mode: journal.Keep}}
		for _, r := range receipts {
			require.NoError(t, q.Receive(t.Context(), wait.Brief, r, nil))
		}
		for _, r := range receipts {
			require.NoError(t, q.Settle(r.Loan, Requeued))
		}
		require.LessOrEqual(t, len(q.returned.loans), len(receipts))
	}
}

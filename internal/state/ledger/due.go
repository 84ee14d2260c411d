package ledger

import (
	"context"
	"iter"
	"strconv"
	"time"
)

// A place is where a name stands in Redis's index of due times.
type place struct {
	due  int64
	name string
}

func (p place) after(q place) bool { return p.due > q.due || p.due == q.due && p.name > q.name }

// Due is [Ledger.Due].
//
// Redis can begin a page only at a time, and skip a number of names. That number is wrong once
// names have left the same millisecond. So each page begins with the last name of the one before,
// and if it begins later, we step back.
func (r *Redis) Due(ctx context.Context, from, by time.Time) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		last, skip := place{due: int64(dueMillis(from))}, 0
		inBatches(ctx, yield, func() (batch []Entry, more bool, err error) {
			page, records, err := r.duePage(ctx, last.due, by.UnixMilli(), skip)
			if err != nil {
				return nil, false, err
			}
			if skip > 0 && (len(page) == 0 || page[0].after(last)) {
				skip = max(skip-batchSize, 0)
				return nil, true, nil
			}
			skip--
			for i, p := range page {
				if skip++; p.due != last.due {
					skip = 0
				}
				if !p.after(last) {
					continue
				}
				if last = p; records[i] != "" {
					batch = append(batch, parseEntry(p.name, []byte(records[i])))
				}
			}
			return batch, len(page) == batchSize, nil
		})
	}
}

func (r *Redis) duePage(ctx context.Context, from, by int64, skip int) (page []place, records []string, err error) {
	_, rows, err := r.read(ctx, 3, "due", from, by, skip, batchSize)
	for _, row := range rows {
		due, _ := strconv.ParseFloat(row[2], 64) // A score is always a number.
		page, records = append(page, place{int64(due), row[0]}), append(records, row[1])
	}
	return page, records, err
}

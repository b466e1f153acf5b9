-- Returns 0, then each group's stamp.

return with_stamps({ 0 }, 0, 0)

export const describe = () => "the lazy part of release 1";
